"""Models from which to train end to end."""

import dataclasses
import math
from collections.abc import Iterable

import numpy as np

from deepcam_jax.data.tiles import named_rng
from deepcam_jax.model.architecture import Architecture, margins
from deepcam_jax.model.context import Context
from deepcam_jax.model.measured.steps import KeepLight
from deepcam_jax.model.parameters import Layer, Model, Parameters, as_layers

_THRESHOLD = 0.01
_NOISE = 0.1


def _with_thresholds(dictionaries: Iterable[np.ndarray], sizes: Architecture) -> tuple[Layer, ...]:
    pairs = ((x.astype("f"), np.full(len(x), _THRESHOLD, np.float32)) for x in dictionaries)
    return as_layers(pairs, sizes.pooling)


def uniform_atoms(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Within ±1/√n for atoms of n taps, which is how PyTorch starts a convolution."""
    return (rng.uniform(-1, 1, shape) / math.sqrt(math.prod(shape[1:]))).astype(np.float32)


def random_start(architecture: Architecture, seed: int) -> Parameters:
    rng = named_rng(seed, "random start")
    shapes = map(architecture.atom_shape, range(architecture.depth))
    layers = _with_thresholds((uniform_atoms(rng, shape) for shape in shapes), architecture)
    return Parameters(layers, uniform_atoms(rng, architecture.synthesis_shape))


def _nearly_identity(rng: np.random.Generator, sizes: Architecture, layer: int) -> np.ndarray:
    count, size, _, channels = shape = sizes.atom_shape(layer)
    atoms = rng.normal(size=shape) / math.sqrt(size**2 * channels)
    carried = np.arange(min(count, channels if layer else sizes.image_width))
    atoms[carried] *= _NOISE * (carried >= sizes.image_width)[:, None, None, None]
    if sizes.poolings[layer] > (*sizes.poolings, 1)[layer + 1]:  # the skip passes the rest on
        return 3 * atoms
    atoms[carried, margins(size)[0], margins(size)[0], carried] += 1
    return atoms


def identity_start(sizes: Architecture, seed: int) -> Parameters:
    """Nearest-neighbour enlargement: the IPAD carries the input, and the rest nearly pass on."""
    rng = named_rng(seed, "identity start")
    layers = _with_thresholds((_nearly_identity(rng, sizes, i) for i in range(sizes.depth)), sizes)
    synthesis, centre = (
        np.zeros(sizes.synthesis_shape, np.float32),
        margins(sizes.synthesis_size)[0],
    )
    synthesis[:, centre, centre, : sizes.image_width] = _nearest_pixels(sizes)
    return Parameters(layers, synthesis)


def _nearest_pixels(sizes: Architecture) -> np.ndarray:
    """[outputs, inputs] at one position. Where the channels differ, each output is their mean."""
    colours = np.full((sizes.output_channels, sizes.channels), 1 / sizes.channels)
    if sizes.output_channels == sizes.channels:
        colours = np.eye(sizes.channels)
    along_a_side = np.eye(sizes.fold).repeat(sizes.scale, axis=0)
    return np.kron(colours, np.kron(along_a_side, along_a_side))


def with_context(model: Model, context: Context) -> Model:
    """The model, with atoms that read its neighbours and as yet make nothing of them."""
    if model.context or not context.count:
        return model
    sizes, (first, *rest) = model.architecture, model.parameters.layers
    added = context.guides * sizes.channels
    atoms = np.pad(first.atoms, [(0, 0)] * 3 + [(0, added * sizes.fold**2)])
    parameters = model.parameters._replace(layers=(first._replace(atoms=atoms), *rest))
    last = len(model.steps) - (model.step(KeepLight) is not None)
    steps = (*model.steps[:last], context, *model.steps[last:])
    sizes = dataclasses.replace(sizes, guides=sizes.guides + added)
    return Model(sizes, parameters, model.provenance, steps=steps)
