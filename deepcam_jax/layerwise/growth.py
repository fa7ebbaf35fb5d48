"""Layers that start at the identity, and inherit the head of the layer before.

A new layer then leaves the model nearly as good as it was, and the fit goes on from there. The head
is the model's synthesis, so there is a whole model after every layer.
"""

import functools

import numpy as np

from deepcam_jax._members import each_member
from deepcam_jax.descent.coordinates import Reparameterizations, plain
from deepcam_jax.descent.starts import identity_start
from deepcam_jax.model.flatness import make_flat
from deepcam_jax.model.parameters import Layer, Layers, Parameters, Tensor
from deepcam_jax.recipes.recipe import Recipe

_THRESHOLD_RATE = 0.1


def _resized(head: np.ndarray, size: int, channels: int) -> np.ndarray:
    """Cut, or filled with zeros, about its centre and after its last channel."""
    grown = np.pad(head, [(0, 0), (size, size), (size, size), (0, channels)])
    start = (grown.shape[1] - size) // 2
    return grown[:, start : start + size, start : start + size, :channels]


def inherited_start(
    recipe: Recipe, index: int, head: Tensor | None, seed: int
) -> Reparameterizations:
    """Where layer `index` and its head start. The first head enlarges by nearest neighbours."""
    sizes = recipe.architecture
    untrained, ipad = identity_start(sizes, seed), sizes.ipad_atoms[index]
    atoms, thresholds = untrained.layers[index]
    is_cad = np.arange(len(atoms)) >= ipad
    inherited = np.asarray(untrained.synthesis if head is None else head)
    resized = _resized(inherited, recipe.head_size_of(index), len(atoms))
    start = Parameters((Layer(atoms, thresholds * is_cad),), resized)
    return plain((ipad,), 0, start, _THRESHOLD_RATE * is_cad)


def whole_model(layers: Layers, head: Tensor, recipe: Recipe) -> Parameters:
    parameters = Parameters(tuple(layers), head)
    if not recipe.keep_flat:
        return parameters
    sizes = recipe.cut_to(len(layers)).architecture
    flat = each_member(functools.partial(make_flat, sizes=sizes), parameters)
    return parameters._replace(synthesis=flat.synthesis)  # the layers are flat already
