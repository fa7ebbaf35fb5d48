"""Runs ConvGOAL+ over a sequence of batches, for an IPAD or a CAD."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from deepcam_jax._members import Record, Records, each_member, members, over_members
from deepcam_jax.analysis import Solution, Status, problem
from deepcam_jax.data.tiles import named_rng
from deepcam_jax.layerwise.method import Solver
from deepcam_jax.recipes.batch import Recipes
from deepcam_jax.recipes.recipe import Recipe


class DictionaryProblem(NamedTuple):
    batches: Sequence[problem.Batch]
    geometry: problem.Geometry


def split_batches(count: int, *columns: np.ndarray) -> list[problem.Batch]:
    """Equal float32 batches from the samples and, if given, their estimates and residuals."""
    size = columns[0].shape[1] // count
    spans = [slice(i * size, (i + 1) * size) for i in range(count)]
    return [problem.Batch(*(part[:, one].astype(np.float32) for part in columns)) for one in spans]


def gaussian_start(seed: int, stage: str, layer: int, shape: tuple[int, int]) -> np.ndarray:
    return named_rng(seed, stage, layer).normal(size=shape).astype(np.float32)


def weight_columns(*values: np.ndarray | float) -> problem.Weights:
    with np.errstate(over="ignore"):  # the solver reports an infinite weight
        return problem.Weights(*(np.array(value, np.float32, ndmin=1) for value in values))


def _term_weights(stage: str, solver: Solver, recipes: Recipes[Recipe]) -> dict[str, np.ndarray]:
    """Each member's factor for every term of this dictionary that any member weighs."""
    keys = {f"term_weights.{name}" for one in recipes.members for name, _ in one.term_weights}
    return {
        name: np.multiply(*map(recipes.column, own), dtype=np.float32)
        for name in problem.chosen_terms(dict(solver.terms))
        if keys & set(own := [f"term_weights.{name}", f"term_weights.{stage}.{name}"])
    }


def _solve(factors: dict[str, Any], *arrays: Any, solver: Solver, **options: Any) -> Solution:
    def weighted(term: problem.Term, factor: Any) -> problem.Term:
        return lambda *arguments: factor * term(*arguments)

    chosen = problem.chosen_terms(dict(solver.terms))
    terms = dict(solver.terms) | {name: weighted(chosen[name], x) for name, x in factors.items()}
    return problem.solve(*arrays, terms=terms, beta_rule=solver.beta_rule, **options)


def _record(stage: str, layer: int, solution: Solution, solver: Solver) -> Record:
    status = Status(int(solution.status))
    if status == Status.NOT_FINITE:
        cure = f"bring the recipe's {stage}_ weights nearer their defaults"
        if solver.terms:
            cure = f"check that your terms and their gradients are finite, or {cure}"
        objective = f"the {stage.upper()} objective of layer {layer + 1}"
        return {"failure": f"{objective} is not finite; {cure}"}
    histories = solution.history, solution.terms
    values, terms = jax.tree.map(lambda x: x[: solution.iterations + 1].tolist(), histories)
    record = {"stage": stage, "layer": layer + 1, "status": status.name.lower()}
    return record | {"objective": values, "terms": terms}


def learn_dictionary(
    stage: str,
    layer: int,
    atom_count: int,
    task: DictionaryProblem,
    weights: problem.Weights,
    recipes: Recipes[Recipe],
    solver: Solver,
) -> tuple[np.ndarray, list[Records]]:
    """Starts from Gaussian atoms, and solves on each batch in turn. `stage` is "ipad" or "cad"."""
    recipe, shape = recipes.shared, (atom_count, task.geometry.projector.shape[-1])
    seeds, tolerances = recipes.column("seed"), recipes.column("tolerance").astype(np.float32)
    atoms: Any = each_member(lambda seed: gaussian_start(seed, stage, layer, shape), seeds)
    factors = _term_weights(stage, solver, recipes)
    iterations = getattr(recipe, f"{stage}_iterations")
    options = {"squared": recipe.sparsity == "squared", "max_iterations": iterations}
    records = []
    for batch in task.batches:
        arrays = factors, atoms, batch, task.geometry, weights, tolerances
        solution = over_members(_solve, *arrays, solver=solver, **options)
        atoms = solution.point
        records.append([_record(stage, layer, one, solver) for one in members(solution)])
    return np.asarray(atoms), records
