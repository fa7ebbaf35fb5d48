"""Runs a model over an image of any size, in pieces of one shape, so that it compiles once."""

import functools
import itertools
from collections.abc import Callable

import jax
import numpy as np
from numpy.typing import ArrayLike

from deepcam_jax._parallel import core_count, on_cpu, thread_map
from deepcam_jax.inference import streaming
from deepcam_jax.model.architecture import margins
from deepcam_jax.model.forward import predict_images
from deepcam_jax.model.parameters import Model, Parameters


def tile_shape() -> tuple[int, int]:
    """On a CPU, small enough for a tile's features to stay in the cache."""
    return (60, 96) if on_cpu() else (480, 512)


def in_tiles(
    enlarge_tile: Callable[[np.ndarray], ArrayLike],
    padded: np.ndarray,
    shape: tuple[int, int],
    field: int,
    scale: int,
    fold: int = 1,
    channels: int = 1,
) -> np.ndarray:
    """Enlarges each pixel of [height, width, any] that has a whole receptive field.

    A tile's `shape` and the `field` count blocks of `fold` pixels, and `channels` are the output's.
    """
    context = (field - 1) * fold
    height, width = padded.shape[0] - context, padded.shape[1] - context
    rows, columns = (side * fold for side in shape)
    spare = (0, -height % rows), (0, -width % columns), (0, 0)
    filled = np.pad(padded.astype(np.float32, copy=False), spare, "edge")
    enlarged = np.empty((height * scale, width * scale, channels), np.float32)

    def fill(corner: tuple[int, int]) -> None:
        top, left = corner
        tile = filled[top : top + rows + context, left : left + columns + context]
        target = enlarged[top * scale :, left * scale :][: rows * scale, : columns * scale]
        target[:] = np.asarray(enlarge_tile(tile))[: target.shape[0], : target.shape[1]]

    list(thread_map(fill, itertools.product(range(0, height, rows), range(0, width, columns))))
    return enlarged


def _strip_shape(height: int, width: int, field: int, pooling: int = 1) -> tuple[int, int]:
    """Strips are cut across if that shares them out among the cores so that all end sooner."""
    columns, cores = streaming.strip_width(field, pooling), core_count()
    strips = -(-width // columns)
    cuts = min(range(1, cores + 1), key=lambda n: -(-n * strips // cores) * (height / n + field))
    return -(-height // (cuts * pooling)) * pooling, columns


@functools.partial(jax.jit, static_argnames=("fold", "channels"))
def _predict_tile(parameters: Parameters, tile: jax.Array, fold: int, channels: int) -> jax.Array:
    return predict_images(parameters, tile[None], fold, channels)[0]


def enlarge_in_tiles(model: Model, padded: np.ndarray, margin: int) -> np.ndarray:
    """Enlarges what lies within `margin` pixels of context, at least half the receptive field."""
    sizes = model.architecture
    field, fold, channels = sizes.receptive_field, sizes.fold, sizes.output_channels
    start, spare = (margin - needed * fold for needed in margins(field))
    needed = padded[start : padded.shape[0] - spare, start : padded.shape[1] - spare]
    run: Callable[[np.ndarray], ArrayLike]
    if on_cpu():
        height, width = (side // fold - field + 1 for side in needed.shape[:2])
        shape = _strip_shape(height, width, field, max(sizes.poolings))
        stream = streaming.as_stream(model.parameters)
        run = functools.partial(streaming.predict_strip, stream, fold=fold, channels=channels)
    else:
        shape, parameters = tile_shape(), jax.device_put(model.parameters)
        run = functools.partial(_predict_tile, parameters, fold=fold, channels=channels)
    return in_tiles(run, needed, shape, field, model.scale, fold, channels)
