"""The information-preserving analysis dictionary (IPAD) of a layer."""

import functools

import numpy as np

from deepcam_jax.analysis import problem, subspaces
from deepcam_jax.layerwise.dictionaries import DictionaryProblem, learn_dictionary, split_batches
from deepcam_jax.layerwise.patches import LayerData
from deepcam_jax.model.architecture import Architecture
from deepcam_jax.recipes.recipe import Recipe
from deepcam_jax.samples.context import Context


@functools.cache
def preserved_rank(architecture: Architecture, layer: int) -> int:
    """K: how many dimensions of a super-patch random IPADs carry through to this layer's output."""
    signals = np.eye(architecture.receptive_field**2)
    for index in range(layer + 1):
        side, size = architecture.super_patch(index), architecture.filter_sizes[index]
        channels, count = (1, *architecture.ipad_atoms)[index : index + 2]
        shapes = (side, side, channels), (size, size, channels)
        responses = subspaces.random_responses(signals, count, *shapes, seed=index)
        directions, rank = subspaces.principal_directions(responses.T)
        signals = directions[:rank]
    return len(signals)


def ipad_problem(recipe: Recipe, layer: int, data: LayerData) -> DictionaryProblem:
    size = recipe.architecture.filter_sizes[layer]
    geometry = problem.convolutional_geometry(
        data.super_patches,
        data.ipad_patches,
        (size, size, data.super_patches.shape[3]),
        preserved_rank(recipe.architecture, layer),
        recipe.averaging,
    )
    return DictionaryProblem(split_batches(recipe.batches, data.ipad_patches), geometry)


def ipad_weights(recipe: Recipe, count: int, taps: int) -> problem.Weights:
    return problem.Weights(
        recipe.ipad_nu * taps, recipe.ipad_kappa * count, recipe.ipad_upsilon * count
    )


def learn_ipad(context: Context[Recipe], layer: int, data: LayerData) -> np.ndarray:
    """Ω_I, as [atoms, p, p, channels]. It reads only the IPAD channels of the layer before."""
    recipe = context.recipe
    count, (_, size, _, channels) = (
        recipe.architecture.ipad_atoms[layer],
        recipe.architecture.atom_shape(layer),
    )
    pose = functools.partial(ipad_problem, recipe, layer, data)
    task = context.lane.share(pose) if layer == 0 else pose()
    weights = ipad_weights(recipe, count, len(data.ipad_patches))
    rows = learn_dictionary(context, "ipad", layer, task, weights, count, recipe.ipad_iterations)
    atoms = rows.reshape(count, size, size, -1)
    return np.pad(atoms, [(0, 0)] * 3 + [(0, channels - atoms.shape[3])])
