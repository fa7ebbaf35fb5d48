"""What steps may do to their values, besides arithmetic, `abs` and `clip`.

Values are [batch, height, width, channels]. They may be NumPy's or JAX's, and the exporter
registers each function for the nodes of an ONNX graph. So a step is written once for all three.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from deepcam_jax.images.regions import spans, wider

Values = Any
Map = Callable[[Values], Values]
_TILE_SIDE = 512


def decision(values: Values) -> Values:
    """The values, with no gradient. That of a ratio of two zeros would not be finite."""
    return jax.lax.stop_gradient(values) if isinstance(values, jax.Array) else values


@functools.singledispatch
def side_by_side(values: Values, *others: Values) -> Values:
    """The channels of each in turn."""
    return values.__array_namespace__().concatenate([values, *others], axis=3)


@functools.singledispatch
def regrouped(values: Values, channels: int) -> Values:
    """The same planes, in images of this many channels."""
    flat = values.transpose(0, 3, 1, 2).ravel()  # or NumPy would leave the planes interleaved
    return flat.reshape(-1, channels, *values.shape[1:3]).transpose(0, 2, 3, 1)


@functools.singledispatch
def first_channel(values: Values) -> Values:
    return values[..., :1]


@functools.singledispatch
def beside(values: Values, axis: int) -> tuple[Values, Values]:
    """Each pixel's two neighbours along an axis. At an edge, the inner one is both."""
    within, second = (slice(None),) * axis, min(values.shape[axis] - 1, 1)
    parts = values[*within, second, None], values, values[*within, -1 - second, None]
    padded = values.__array_namespace__().concatenate(parts, axis=axis)
    return padded[*within, :-2], padded[*within, 2:]


@functools.singledispatch
def overhanging(values: Values, axis: int, function: Map) -> Values:
    """`function(values)`, as if each edge along an axis went on for two more pixels."""
    widths = [(2, 2) if other == axis else (0, 0) for other in range(4)]
    wide = function(values.__array_namespace__().pad(values, widths, "edge"))
    return wide[*(slice(None),) * axis, 2:-2]


def locally(function: Callable[..., Values], reach: int, *values: Values) -> Values:
    """`function(*values)`, for one that looks no more than `reach` pixels away.

    NumPy's arrays go through in tiles that fit the cache.
    """
    if not isinstance(values[0], np.ndarray) or values[0].size <= _TILE_SIDE**2:
        return function(*values)
    count, height, width, _ = values[0].shape
    rows, columns = (math.ceil(side / math.ceil(side / _TILE_SIDE)) for side in (height, width))
    steps, result = (_TILE_SIDE**2 // (rows * columns), rows, columns), None
    for tile in itertools.product(*map(spans, (count, height, width), steps)):
        wide = tuple(map(wider, tile, (0, reach, reach), (count, height, width)))
        part = function(*(x[wide] for x in values))
        if result is None:
            result = np.empty((count, height, width, part.shape[3]), part.dtype)
        pairs = zip(tile, wide, strict=True)
        result[tile] = part[*(slice(x.start - y.start, x.stop - y.start) for x, y in pairs)]
    return result


@functools.singledispatch
def smoothed(values: Values, *distances: int) -> Values:
    """For each distance in turn, the mean of a pixel and the eight that lie so far around it.

    The edges are mirrored, so the total is kept. Each pixel is rounded by its own neighbourhood
    alone, which with a running sum it would not be.
    """
    margin = (sum(distances),) * 2
    sums = values.__array_namespace__().pad(values, [(0, 0), margin, margin, (0, 0)], "symmetric")
    for step in distances:
        down = sums[:, : -2 * step] + sums[:, step:-step]
        down += sums[:, 2 * step :]
        sums = down[:, :, : -2 * step] + down[:, :, step:-step]
        sums += down[:, :, 2 * step :]
    return sums / 9 ** len(distances)


def box_mean(values: Values, side: int) -> Values:
    """The mean of the side x side square around each pixel, for a side that is a power of 3."""
    return smoothed(values, *(3**power for power in range(round(math.log(side, 3)))))
