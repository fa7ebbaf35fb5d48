"""The clustering analysis dictionary (CAD) of a layer: Ω_C = Ψ Dᵢ (Section V-B, Eq. 30)."""

import functools

import numpy as np

from deepcam_jax._members import Records, each_member
from deepcam_jax.analysis import problem, subspaces
from deepcam_jax.layerwise import dictionaries
from deepcam_jax.layerwise.dictionaries import DictionaryProblem, learn_dictionary
from deepcam_jax.layerwise.method import Solver
from deepcam_jax.layerwise.patches import LayerData
from deepcam_jax.layerwise.synthesis import solve_ridge
from deepcam_jax.model.flatness import channel_gains, with_gain
from deepcam_jax.model.parameters import Layers
from deepcam_jax.recipes.batch import Recipes
from deepcam_jax.recipes.recipe import Recipe


def cad_problem(
    recipe: Recipe, count: int, patches: np.ndarray, targets: np.ndarray, ridge: float
) -> tuple[DictionaryProblem, np.ndarray]:
    """The problem for Ψ among the true patches (Eq. 32); and Dᵢ, which estimates them (Eq. 29)."""
    inputs, outputs = patches.astype(np.float64), targets.astype(np.float64)
    samples, length = inputs.shape[1], len(outputs)
    gram, cross = inputs @ inputs.T / samples, inputs @ outputs.T / samples
    synthesis = solve_ridge(gram, cross, ridge).T
    estimates = synthesis @ inputs
    sparsified = outputs if recipe.cad_sparsifies == "targets" else estimates
    batches = dictionaries.split_batches(recipe.batches, sparsified, estimates, outputs - estimates)

    channels = recipe.architecture.output_channels
    channel_of = np.arange(length) // recipe.architecture.block**2 % channels
    is_same = channel_of[:, None] == channel_of
    mean_free = np.eye(length, dtype=np.float32) - is_same * np.float32(channels / length)
    means = np.stack([outputs[channel_of == channel].mean(axis=0) for channel in range(channels)])
    directions, _ = subspaces.principal_directions(outputs - means[channel_of])
    basis = directions[: min(count, length - channels), None].astype(np.float32)
    return DictionaryProblem(batches, problem.Geometry(basis, mean_free)), synthesis


def cad_weights(recipes: Recipes[Recipe], count: int, taps: int) -> problem.Weights:
    nu, kappa, upsilon, mu = map(recipes.column, ("cad_nu", "cad_kappa", "cad_upsilon", "cad_mu"))
    return dictionaries.weight_columns(nu * taps, kappa * count, upsilon * count, mu)


def _unit_rows(analysis: np.ndarray, synthesis: np.ndarray) -> np.ndarray:
    atoms = analysis @ synthesis
    lengths = np.linalg.norm(atoms, axis=1, keepdims=True)
    return (atoms / np.where(lengths > 0, lengths, 1)).astype(np.float32)


def learn_cad_rows(
    layer: int,
    count: int,
    patches: np.ndarray,
    targets: np.ndarray,
    recipes: Recipes[Recipe],
    solver: Solver,
) -> tuple[np.ndarray, list[Records]]:
    """Ω_C as unit rows, from each member's patches and their true patches as columns."""
    pose = functools.partial(cad_problem, recipes.shared, count)
    task, synthesis = each_member(pose, patches, targets, recipes.column("cad_ridge"))
    weights = cad_weights(recipes, count, patches.shape[1])
    analysis, records = learn_dictionary("cad", layer, count, task, weights, recipes, solver)
    return each_member(_unit_rows, analysis, synthesis), records


def learn_cad(
    layers: Layers, data: LayerData, recipes: Recipes[Recipe], solver: Solver
) -> tuple[np.ndarray, list[Records]]:
    """Ω_C, as [members, atoms, p, p, channels], for the layer that comes after `layers`."""
    index, architecture = len(layers), recipes.shared.architecture
    count = architecture.cad_atoms(index)
    rows, records = learn_cad_rows(index, count, data.patches, data.targets, recipes, solver)
    atoms = rows.reshape(len(rows), count, *architecture.atom_shape(index)[1:])
    if recipes.shared.keep_flat:  # the atoms must be blind to constants
        gains = each_member(lambda own: channel_gains(own, architecture), layers)
        atoms = each_member(with_gain, atoms, gains)
    return atoms, records
