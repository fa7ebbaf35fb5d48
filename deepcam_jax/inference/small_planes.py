"""The network on many small planes at once, whose margins would otherwise take all the time."""

import functools
import math
from collections.abc import Callable

import jax
import numpy as np

from deepcam_jax.model.architecture import Architecture, margins
from deepcam_jax.model.forward import predict_tiles, shuffle, unshuffle
from deepcam_jax.model.parameters import Model, Parameters

_MOSAIC_WIDTH, _TORUS_PIXELS = 512, 2**15
_TORUS_COST = 3  # of a pixel, beside one in a strip


def as_mosaic(
    network: Callable[[np.ndarray], np.ndarray], padded: np.ndarray, margin: int, period: int
) -> np.ndarray:
    """The outputs for [count, height, width, channels], laid out as one image that fills strips."""
    count, *size, channels = padded.shape
    height, width = (side + -side % period for side in size)
    columns = min(max((_MOSAIC_WIDTH + 2 * margin) // width, 1), count)
    rows = -(-count // columns)
    spare = (0, rows * columns - count), (0, height - size[0]), (0, width - size[1]), (0, 0)
    cells = np.pad(padded, spare).reshape(rows, columns, height, width, channels)
    output = network(cells.swapaxes(1, 2).reshape(-1, columns * width, channels))
    cells = np.pad(output, [(0, 2 * margin)] * 2 + [(0, 0)]).reshape(
        rows, height, columns, width, -1
    )
    return cells.swapaxes(1, 2).reshape(rows * columns, height, width, -1)[:count]


def torus_side(sizes: Architecture, height: int, width: int) -> int | None:
    """The period of a mirrored plane and of its features, if that is less work than a margin."""
    side, margin = math.lcm(2 * height, 2 * width, sizes.period), sizes.receptive_field * sizes.fold
    is_cheaper = _TORUS_COST * side**2 < (height + margin) * (width + margin)
    return side if is_cheaper and side >= max(height, width) + 2 * sizes.period else None


@functools.partial(jax.jit, static_argnames="fold")
def _residuals(parameters: Parameters, tiles: jax.Array, fold: int) -> jax.Array:
    outputs = shuffle(predict_tiles(parameters, unshuffle(tiles, fold)))
    lost = margins((tiles.shape[1] - outputs.shape[1]) // fold + 1)[0] * fold
    return outputs - tiles[:, lost:, lost:, :1][:, : outputs.shape[1], : outputs.shape[1]]


def on_torus(model: Model, planes: np.ndarray, side: int) -> np.ndarray:
    """The outputs of a one-sided network, by the training pass, whose features wrap around."""
    sizes, (count, height, width, _) = model.architecture, planes.shape
    # The pooled blocks must lie where they do when a margin is given.
    descent = slice(sizes.poolings.index(max(sizes.poolings)))
    lost = np.dot(np.floor_divide(sizes.filter_sizes, 2)[descent], sizes.poolings[descent])
    first, last = sizes.filter_sizes[0] - 1, (sizes.synthesis_size - 1) // 2
    early = (margins(sizes.receptive_field)[0] - int(lost) - last) % max(sizes.poolings)
    before, length = (early + last + first // 2) * sizes.fold, side + first * sizes.fold
    batch = max(_TORUS_PIXELS // side**2, 1)
    sides = [(before, length - before - extent) for extent in (height, width)]
    tiles = np.pad(planes.astype("f"), [(0, -count % batch), *sides, (0, 0)], "symmetric")
    parts = np.split(tiles, len(tiles) // batch)
    outputs = np.concatenate([_residuals(model.parameters, part, sizes.fold) for part in parts])
    return outputs[:count, early * sizes.fold :, early * sizes.fold :][:, :height, :width]
