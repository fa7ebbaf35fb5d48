"""Gathers the normal equations of some layers' output, a chunk of tiles at a time."""

import math
from collections.abc import Callable

from jax import lax

from deepcam_jax._members import over_chunks, shared
from deepcam_jax._parallel import on_cpu
from deepcam_jax.data.moments import LaggedSums, NormalEquations, lagged_sums, normal_equations
from deepcam_jax.data.tiles import Tiles
from deepcam_jax.model.forward import analyse, reach
from deepcam_jax.model.parameters import Layer, Layers

CHUNK_TILES, CHUNK_SIDE = 16, 56


def feature_sums(layers: tuple[Layer, ...], tiles: Tiles) -> LaggedSums:
    if not on_cpu():
        return lagged_sums(analyse(layers, tiles.inputs), tiles.targets)
    # One tile at a time, so that each stays in the cache through all the layers.
    inputs = tiles.inputs.swapaxes(0, 1)
    features = lax.map(lambda tile: analyse(layers, tile[:, None])[:, 0], inputs)
    return lagged_sums(features.swapaxes(0, 1), tiles.targets)


def gather_equations(
    layers: Layers, draw: Callable[..., Tiles], size: int, samples: int
) -> NormalEquations:
    """Relates the size x size windows of each member's output to the sub-pixels at their centres.

    `draw` is `Sampler.draw`, or a function like it.
    """

    def chunk(index: int) -> Tiles:
        return shared(draw(CHUNK_TILES, CHUNK_SIDE, reach(layers) + size, "equations", index))

    count = math.ceil(samples / (CHUNK_TILES * CHUNK_SIDE**2))
    return normal_equations(over_chunks(feature_sums, tuple(layers), chunk, count))
