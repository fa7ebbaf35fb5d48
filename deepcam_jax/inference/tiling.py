"""Runs a model over an image of any size, in pieces of one shape, so that it compiles once."""

import functools
import itertools
from collections.abc import Callable, Iterable

import jax
import numpy as np
from numpy.typing import ArrayLike

from deepcam_jax._parallel import free_cores, on_cpu, thread_map
from deepcam_jax.inference import streaming
from deepcam_jax.model.architecture import margins
from deepcam_jax.model.forward import predict_images
from deepcam_jax.model.parameters import Model, Parameters

# Gives a tile's output from the top, in bands of rows. Tiles at the edges are smaller.
_Enlarger = Callable[[np.ndarray], Iterable[np.ndarray]]


def tile_shape() -> tuple[int, int]:
    """On a CPU, small enough for a tile's features to stay in the cache."""
    return (60, 96) if on_cpu() else (480, 512)


def in_tiles(
    enlarge_tile: _Enlarger,
    padded: np.ndarray,
    shape: tuple[int, int],
    field: int,
    scale: int,
    fold: int = 1,
    channels: int = 1,
    spare: np.ndarray | None = None,
) -> np.ndarray:
    """Enlarges each pixel of [height, width, any] that has a whole receptive field.

    A tile's `shape` and the `field` count blocks of `fold` pixels, and `channels` are the output's.
    It is written into `spare`, if that has its shape and type.
    """
    context = (field - 1) * fold
    height, width = padded.shape[0] - context, padded.shape[1] - context
    rows, columns = (side * fold for side in shape)
    size = height * scale, width * scale, channels
    if spare is None or (spare.shape, spare.dtype) != (size, np.float32):
        spare = np.empty(size, np.float32)
    enlarged = spare

    def fill(corner: tuple[int, int]) -> None:
        top, left = corner
        target = enlarged[top * scale :, left * scale :][: rows * scale, : columns * scale]
        for band in enlarge_tile(padded[top:, left:][: rows + context, : columns + context]):
            target[: len(band)] = band[: len(target), : target.shape[1]]
            target = target[len(band) :]

    list(thread_map(fill, itertools.product(range(0, height, rows), range(0, width, columns))))
    return enlarged


def at_once(function: Callable[[np.ndarray], ArrayLike], field: int, fold: int = 1) -> _Enlarger:
    """For a compiled function of a whole tile, which is always given that of `tile_shape`."""
    height, width = ((side + field - 1) * fold for side in tile_shape())
    return lambda tile: [np.asarray(function(streaming.filled(tile, height, width)))]


def _strip_shape(height: int, width: int, field: int, pooling: int = 1) -> tuple[int, int]:
    """Strips are cut across if that shares them out among the cores so that all end sooner."""
    columns, cores = streaming.strip_width(width, field, pooling), free_cores()
    strips = -(-width // columns)
    cuts = min(range(1, cores + 1), key=lambda n: -(-n * strips // cores) * (height / n + field))
    return -(-height // (cuts * pooling)) * pooling, columns


@functools.partial(jax.jit, static_argnames=("fold", "channels"))
def _predict_tile(parameters: Parameters, tile: jax.Array, fold: int, channels: int) -> jax.Array:
    return predict_images(parameters, tile[None], fold, channels)[0]


def enlarge_in_tiles(
    model: Model, padded: np.ndarray, margin: int, spare: np.ndarray | None = None
) -> np.ndarray:
    """Enlarges what lies within `margin` pixels of context, at least half the receptive field."""
    sizes = model.architecture
    field, fold, channels = sizes.receptive_field, sizes.fold, sizes.output_channels
    start, extra = (margin - needed * fold for needed in margins(field))
    needed = padded[start : padded.shape[0] - extra, start : padded.shape[1] - extra]
    run: _Enlarger
    if on_cpu():
        height, width = (side // fold - field + 1 for side in needed.shape[:2])
        shape = _strip_shape(height, width, field, max(sizes.poolings))
        run = streaming.strip_predictor(model.parameters, shape[1], fold, channels)
    else:
        shape, parameters = tile_shape(), jax.device_put(model.parameters)
        run = at_once(lambda tile: _predict_tile(parameters, tile, fold, channels), field, fold)
    return in_tiles(run, needed, shape, field, model.scale, fold, channels, spare)
