"""Runs a model over a plane of any size, in tiles of one shape, so that it compiles once."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from deepcam_jax._parallel import on_cpu, thread_map
from deepcam_jax.model.architecture import margins
from deepcam_jax.model.forward import predict, shuffle
from deepcam_jax.model.parameters import Model, Parameters


def tile_shape() -> tuple[int, int]:
    """On a CPU, small enough for a tile's features to stay in the cache."""
    return (60, 96) if on_cpu() else (480, 512)


def in_tiles(
    enlarge_tile: Callable[[Any, np.ndarray], jax.Array],
    weights: Any,
    padded: np.ndarray,
    field: int,
    scale: int,
) -> np.ndarray:
    """Enlarges each pixel of `padded` that has a whole receptive field of side `field`."""
    height, width = padded.shape[0] - field + 1, padded.shape[1] - field + 1
    rows, columns = tile_shape()
    filled = np.pad(padded.astype(np.float32), ((0, -height % rows), (0, -width % columns)))
    enlarged = np.empty((height * scale, width * scale), np.float32)
    weights = jax.device_put(weights)

    def fill(corner: tuple[int, int]) -> None:
        top, left = corner
        tile = filled[top : top + rows + field - 1, left : left + columns + field - 1]
        target = enlarged[top * scale :, left * scale :][: rows * scale, : columns * scale]
        target[:] = np.asarray(enlarge_tile(weights, tile))[: target.shape[0], : target.shape[1]]

    list(thread_map(fill, itertools.product(range(0, height, rows), range(0, width, columns))))
    return enlarged


@jax.jit
def _enlarge_tile(parameters: Parameters, tile: jax.Array) -> jax.Array:
    return shuffle(predict(parameters, tile[None, None]))[0]


def enlarge_in_tiles(model: Model, padded: np.ndarray, margin: int) -> np.ndarray:
    """Enlarges what lies within `margin` pixels of context, at least half the receptive field."""
    field = model.architecture.receptive_field
    start, spare = (margin - needed for needed in margins(field))
    needed = padded[start : padded.shape[0] - spare, start : padded.shape[1] - spare]
    return in_tiles(_enlarge_tile, model.parameters, needed, field, model.scale)
