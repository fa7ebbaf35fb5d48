"""The clustering analysis dictionary (CAD) of a layer: Ω_C = Ψ Dᵢ."""

import numpy as np

from deepcam_jax.analysis import problem, subspaces
from deepcam_jax.layerwise.dictionaries import DictionaryProblem, learn_dictionary, split_batches
from deepcam_jax.layerwise.synthesis import solve_ridge
from deepcam_jax.recipes.recipe import Recipe
from deepcam_jax.samples.context import Context


def cad_problem(
    recipe: Recipe, count: int, patches: np.ndarray, targets: np.ndarray
) -> tuple[DictionaryProblem, np.ndarray]:
    """The problem for Ψ, which lives among the true patches; and Dᵢ, which estimates them."""
    inputs, outputs = patches.astype(np.float64), targets.astype(np.float64)
    samples, length = inputs.shape[1], len(outputs)
    gram, cross = inputs @ inputs.T / samples, inputs @ outputs.T / samples
    synthesis = solve_ridge(gram, cross, recipe.cad_ridge).T
    estimates = synthesis @ inputs
    sparsified = outputs if recipe.cad_sparsifies == "targets" else estimates
    batches = split_batches(recipe.batches, sparsified, estimates, outputs - estimates)

    mean_free = np.eye(length, dtype=np.float32) - np.float32(1 / length)
    directions, _ = subspaces.principal_directions(outputs - outputs.mean(axis=0))
    basis = directions[: min(count, length - 1), None].astype(np.float32)
    return DictionaryProblem(batches, problem.Geometry(basis, mean_free)), synthesis


def cad_weights(recipe: Recipe, count: int, taps: int) -> problem.Weights:
    return problem.Weights(
        recipe.cad_nu * taps, recipe.cad_kappa * count, recipe.cad_upsilon * count, recipe.cad_mu
    )


def learn_cad(
    context: Context[Recipe], layer: int, count: int, patches: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """Ω_C as unit rows, from patches and their true patches as columns."""
    recipe = context.recipe
    task, synthesis = cad_problem(recipe, count, patches, targets)
    weights = cad_weights(recipe, count, len(patches))
    analysis = learn_dictionary(context, "cad", layer, task, weights, count, recipe.cad_iterations)
    atoms = analysis @ synthesis
    lengths = np.linalg.norm(atoms, axis=1, keepdims=True)
    return (atoms / np.where(lengths > 0, lengths, 1)).astype(np.float32)
