"""Runs a model over a plane of any size, in tiles of one shape, so that it compiles once."""

import itertools

import jax
import numpy as np

from deepcam_jax._parallel import on_cpu, thread_map
from deepcam_jax.model.architecture import margins
from deepcam_jax.model.forward import predict, shuffle
from deepcam_jax.model.parameters import Model, Parameters


def tile_shape() -> tuple[int, int]:
    """On a CPU, small enough for a tile's features to stay in the cache."""
    return (60, 96) if on_cpu() else (480, 512)


@jax.jit
def _enlarge_tile(parameters: Parameters, tile: jax.Array) -> jax.Array:
    return shuffle(predict(parameters, tile[None, None]))[0]


def enlarge_in_tiles(model: Model, padded: np.ndarray, margin: int) -> np.ndarray:
    """Enlarges what lies within `margin` pixels of context, at least half the receptive field."""
    field, scale = model.architecture.receptive_field, model.scale
    height, width = padded.shape[0] - 2 * margin, padded.shape[1] - 2 * margin
    rows, columns = tile_shape()
    start = margin - margins(field)[0]
    filled = np.pad(padded[start:, start:], ((0, -height % rows), (0, -width % columns)))
    enlarged = np.empty((height * scale, width * scale), np.float32)
    parameters = jax.device_put(model.parameters)

    def fill(corner: tuple[int, int]) -> None:
        top, left = corner
        tile = filled[top : top + rows + field - 1, left : left + columns + field - 1]
        target = enlarged[top * scale :, left * scale :][: rows * scale, : columns * scale]
        result = np.asarray(_enlarge_tile(parameters, tile.astype(np.float32)))
        target[:] = result[: target.shape[0], : target.shape[1]]

    list(thread_map(fill, itertools.product(range(0, height, rows), range(0, width, columns))))
    return enlarged
