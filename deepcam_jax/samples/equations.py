"""Gathers the normal equations of some layers' output, a chunk of tiles at a time."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax

from deepcam_jax.model.forward import analyse, reach
from deepcam_jax.model.parameters import Layer
from deepcam_jax.samples.context import Context, check_finite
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
