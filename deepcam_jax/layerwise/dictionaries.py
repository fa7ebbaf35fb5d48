"""Runs ConvGOAL+ over a sequence of batches, for an IPAD or a CAD."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from deepcam_jax.analysis import Status, problem
from deepcam_jax.recipes.recipe import Recipe
from deepcam_jax.samples.context import Context, DivergedError
from deepcam_jax.samples.tiles import named_rng


class DictionaryProblem(NamedTuple):
    batches: Sequence[problem.Batch]
    geometry: problem.Geometry


def split_batches(count: int, *columns: np.ndarray) -> list[problem.Batch]:
    """Equal float32 batches from the samples and, if given, their estimates and residuals."""
    size = columns[0].shape[1] // count
    return [
        problem.Batch(*(part[:, i * size : (i + 1) * size].astype(np.float32) for part in columns))
        for i in range(count)
    ]


def gaussian_start(seed: int, stage: str, layer: int, shape: tuple[int, int]) -> np.ndarray:
    return named_rng(seed, stage, layer).normal(size=shape).astype(np.float32)


def learn_dictionary(
    context: Context[Recipe],
    stage: str,
    layer: int,
    task: DictionaryProblem,
    weights: problem.Weights,
    atom_count: int,
    iterations: int,
) -> np.ndarray:
    """Starts from Gaussian atoms, and takes up to `iterations` steps on each batch in turn."""
    recipe = context.recipe
    context.announce(f"layer {layer + 1}: {stage.upper()}")
    atoms: Any = gaussian_start(
        recipe.seed, stage, layer, (atom_count, len(task.geometry.projector))
    )
    with np.errstate(over="ignore"):  # the solver reports an infinite weight
        traced = problem.Weights(*np.array(weights, np.float32)), np.float32(recipe.tolerance)
    for batch in task.batches:
        solution = context.lane.call(
            problem.solve,
            atoms,
            batch,
            task.geometry,
            *traced,
            squared=recipe.sparsity == "squared",
            max_iterations=iterations,
        )
        atoms, status = solution.point, Status(int(solution.status))
        if status == Status.NOT_FINITE:
            raise DivergedError(
                f"the {stage.upper()} objective of layer {layer + 1} is not finite; "
                f"bring the recipe's {stage}_ weights nearer their defaults"
            )
        values = np.asarray(solution.history)[: int(solution.iterations) + 1].tolist()
        context.record(stage, layer=layer + 1, status=status.name.lower(), objective=values)
    return np.asarray(atoms)
