"""The information-preserving analysis dictionary (IPAD) of a layer."""

import functools
from collections.abc import Sequence

import numpy as np

from deepcam_jax._members import each_member
from deepcam_jax._progress import Records
from deepcam_jax.analysis import problem
from deepcam_jax.layerwise.dictionaries import (
    DictionaryProblem,
    learn_dictionary,
    split_batches,
    weight_columns,
)
from deepcam_jax.layerwise.method import Solver
from deepcam_jax.layerwise.patches import LayerData
from deepcam_jax.model.parameters import Layer
from deepcam_jax.recipes.batch import Recipes
from deepcam_jax.recipes.ipad_rule import preserved_ranks
from deepcam_jax.recipes.recipe import Recipe


def ipad_problem(recipe: Recipe, layer: int, data: LayerData) -> DictionaryProblem:
    size = recipe.architecture.filter_sizes[layer]
    geometry = problem.convolutional_geometry(
        data.super_patches,
        data.ipad_patches,
        (size, size, data.super_patches.shape[3]),
        preserved_ranks(recipe.architecture)[layer],
        recipe.averaging,
    )
    return DictionaryProblem(split_batches(recipe.batches, data.ipad_patches), geometry)


def ipad_weights(recipes: Recipes[Recipe], count: int, taps: int) -> problem.Weights:
    nu, kappa, upsilon = map(recipes.column, ("ipad_nu", "ipad_kappa", "ipad_upsilon"))
    return weight_columns(nu * taps, kappa * count, upsilon * count, 0)


def learn_ipad(
    layers: Sequence[Layer], data: LayerData, recipes: Recipes[Recipe], solver: Solver
) -> tuple[np.ndarray, list[Records]]:
    """Ω_I, as [members, atoms, p, p, channels]. It reads only the IPAD channels of `layers`."""
    index, architecture = len(layers), recipes.shared.architecture
    count, (_, size, _, channels) = architecture.ipad_atoms[index], architecture.atom_shape(index)
    task = each_member(functools.partial(ipad_problem, recipes.shared, index), data)
    weights = ipad_weights(recipes, count, data.ipad_patches.shape[1])
    rows, records = learn_dictionary("ipad", index, count, task, weights, recipes, solver)
    atoms = rows.reshape(len(rows), count, size, size, -1)
    return np.pad(atoms, [(0, 0)] * 4 + [(0, channels - atoms.shape[-1])]), records
