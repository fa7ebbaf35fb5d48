"""The information-preserving analysis dictionary (IPAD) of a layer: Section V-A, by Eq. 17."""

import functools

import numpy as np

from deepcam_jax._members import Records, each_member
from deepcam_jax.analysis import problem
from deepcam_jax.layerwise import dictionaries
from deepcam_jax.layerwise.dictionaries import DictionaryProblem, learn_dictionary
from deepcam_jax.layerwise.method import Solver
from deepcam_jax.layerwise.patches import LayerData
from deepcam_jax.model.parameters import Layers
from deepcam_jax.recipes.batch import Recipes
from deepcam_jax.recipes.ipad_rule import preserved_ranks
from deepcam_jax.recipes.recipe import Recipe


def ipad_problem(recipe: Recipe, layer: int, data: LayerData) -> DictionaryProblem:
    super_patches, patches = data.super_patches, data.ipad_patches
    size = recipe.architecture.filter_sizes[layer]
    shape, rank = (size, size, super_patches.shape[3]), preserved_ranks(recipe.architecture)[layer]
    geometry = problem.convolutional_geometry(super_patches, patches, shape, rank, recipe.averaging)
    return DictionaryProblem(dictionaries.split_batches(recipe.batches, patches), geometry)


def ipad_weights(recipes: Recipes[Recipe], count: int, taps: int) -> problem.Weights:
    nu, kappa, upsilon = map(recipes.column, ("ipad_nu", "ipad_kappa", "ipad_upsilon"))
    return dictionaries.weight_columns(nu * taps, kappa * count, upsilon * count, 0)


def learn_ipad(
    layers: Layers, data: LayerData, recipes: Recipes[Recipe], solver: Solver
) -> tuple[np.ndarray, list[Records]]:
    """Ω_I, as [members, atoms, p, p, channels]. It reads only the IPAD channels of `layers`."""
    index, architecture = len(layers), recipes.shared.architecture
    count, (_, size, _, channels) = architecture.ipad_atoms[index], architecture.atom_shape(index)
    task = each_member(functools.partial(ipad_problem, recipes.shared, index), data)
    weights = ipad_weights(recipes, count, data.ipad_patches.shape[1])
    rows, records = learn_dictionary("ipad", index, count, task, weights, recipes, solver)
    atoms = rows.reshape(len(rows), count, size, size, -1)
    return np.pad(atoms, [(0, 0)] * 4 + [(0, channels - atoms.shape[-1])]), records
