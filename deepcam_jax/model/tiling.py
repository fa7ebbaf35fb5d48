"""Runs a model over an image of any size, in tiles of one shape, so that it compiles once."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from deepcam_jax._parallel import on_cpu, thread_map
from deepcam_jax.model.architecture import margins
from deepcam_jax.model.forward import predict_images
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
    fold: int = 1,
    channels: int = 1,
) -> np.ndarray:
    """Enlarges each pixel of [height, width, any] that has a whole receptive field.

    `field` counts blocks of `fold` pixels, and `channels` are the output's.
    """
    context = (field - 1) * fold
    height, width = padded.shape[0] - context, padded.shape[1] - context
    rows, columns = (side * fold for side in tile_shape())
    filled = np.pad(padded.astype(np.float32), ((0, -height % rows), (0, -width % columns), (0, 0)))
    enlarged = np.empty((height * scale, width * scale, channels), np.float32)
    weights = jax.device_put(weights)

    def fill(corner: tuple[int, int]) -> None:
        top, left = corner
        tile = filled[top : top + rows + context, left : left + columns + context]
        target = enlarged[top * scale :, left * scale :][: rows * scale, : columns * scale]
        target[:] = np.asarray(enlarge_tile(weights, tile))[: target.shape[0], : target.shape[1]]

    list(thread_map(fill, itertools.product(range(0, height, rows), range(0, width, columns))))
    return enlarged


@functools.partial(jax.jit, static_argnames=("fold", "channels"))
def _enlarge_tile(parameters: Parameters, tile: jax.Array, fold: int, channels: int) -> jax.Array:
    return predict_images(parameters, tile[None], fold, channels)[0]


def enlarge_in_tiles(model: Model, padded: np.ndarray, margin: int) -> np.ndarray:
    """Enlarges what lies within `margin` pixels of context, at least half the receptive field."""
    sizes = model.architecture
    field, shape = sizes.receptive_field, {"fold": sizes.fold, "channels": sizes.output_channels}
    start, spare = (margin - needed * sizes.fold for needed in margins(field))
    needed = padded[start : padded.shape[0] - spare, start : padded.shape[1] - spare]
    run = functools.partial(_enlarge_tile, **shape)
    return in_tiles(run, model.parameters, needed, field, model.scale, **shape)
