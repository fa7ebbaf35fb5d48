"""The synthesis dictionary: D = Y Xᵀ (X Xᵀ)⁻¹, from normal equations gathered in chunks."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import scipy.linalg
from jax import lax

from deepcam_jax.model.forward import analyse, reach
from deepcam_jax.model.parameters import Layer
from deepcam_jax.samples.context import Context, DivergedError, check_finite
from deepcam_jax.samples.moments import LaggedSums, NormalEquations, lagged_sums, normal_equations
from deepcam_jax.samples.tiles import Tiles

CHUNK_TILES, CHUNK_SIDE = 16, 56


@jax.jit
def feature_sums(layers: tuple[Layer, ...], tiles: Tiles) -> LaggedSums:
    # One tile at a time, so that each stays in the cache through all the layers.
    features = lax.map(lambda tile: analyse(layers, tile[None, None])[:, 0], tiles.inputs[0])
    return lagged_sums(features.swapaxes(0, 1), tiles.targets)


def gather_equations(
    context: Context[Any],
    layers: Sequence[Layer],
    size: int,
    samples: int,
    draw: Callable[..., Tiles] | None = None,
) -> NormalEquations:
    """Relates the size x size windows of the layers' output to the sub-pixels at their centres."""
    draw = functools.partial(draw or context.training.draw, CHUNK_TILES, CHUNK_SIDE)
    count = math.ceil(samples / (CHUNK_TILES * CHUNK_SIDE**2))
    chunks = [functools.partial(draw, reach(layers) + size, "equations", i) for i in range(count)]
    equations = normal_equations(context.lane.map(feature_sums, tuple(layers), chunks))
    check_finite(equations.cross, "the forward pass", "try the recipe's default weights")
    return equations


def solve_ridge(gram: np.ndarray, right_sides: np.ndarray, ridge: float) -> np.ndarray:
    """(G + ridge · I)⁻¹ B in float64. A trace of ridge always covers the float32 sums in G."""
    system = np.array(gram, np.float64)
    system.flat[:: len(system) + 1] += ridge + 1e-6 * np.diag(gram) + 1e-30
    try:
        factor = scipy.linalg.cho_factor(system.T, overwrite_a=True)
    except (np.linalg.LinAlgError, ValueError):
        raise DivergedError("a least-squares problem is singular; raise its ridge") from None
    return scipy.linalg.cho_solve(factor, right_sides)


def least_squares(
    equations: NormalEquations, ridge: float, gains: np.ndarray | None = None, gain: float = 1
) -> np.ndarray:
    """The best atoms. Given the channels' `gains`, the best that answer a constant with `gain`."""
    shape = equations.cross.shape
    cross = equations.cross.reshape(shape[0], -1)
    constant = np.broadcast_to(0 if gains is None else gains, shape[1:]).ravel()
    gram = equations.gram.reshape(len(constant), -1)
    *rows, correction = solve_ridge(gram, np.vstack([cross, constant]).T, ridge).T
    atoms = np.array(rows)
    if constant.any():
        atoms += np.outer(gain - atoms @ constant, correction) / (correction @ constant)
    return atoms.reshape(shape).astype(np.float32)
