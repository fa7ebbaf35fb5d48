"""What steps may do to their values, besides arithmetic, `abs` and `clip`.

Values are [batch, height, width, channels]. They may be NumPy's or JAX's, and the exporter
registers each function for the nodes of an ONNX graph. So a step is written once for all three.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from deepcam_jax._parallel import row_bands

Values = Any
Map = Callable[[Values], Values]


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
def locally(values: Values, function: Map, reach: int = 0) -> Values:
    """`function(values)`, for one that looks no more than `reach` pixels away."""
    return function(values)


@locally.register
def _(values: np.ndarray, function: Map, reach: int = 0) -> Values:
    results: list[np.ndarray] = []
    for rows in row_bands(height := values.shape[1], values[:, :1].size):
        start = max(rows.start - reach, 0)
        parts, tree = jax.tree.flatten(function(values[:, start : rows.stop + reach]))
        results = results or [np.empty((len(x), height, *x.shape[2:]), x.dtype) for x in parts]
        for result, part in zip(results, parts, strict=True):
            result[:, rows] = part[:, rows.start - start : rows.stop - start]
    return jax.tree.unflatten(tree, results)


@functools.singledispatch
def smoothed(values: Values, *distances: int) -> Values:
    """For each distance in turn, the mean of a pixel and the eight that lie so far around it.

    The edges are mirrored, so the total is kept. Each pixel is rounded by its own neighbourhood
    alone, which with a running sum it would not be.
    """
    margin = (sum(distances),) * 2
    sums = values.__array_namespace__().pad(values, [(0, 0), margin, margin, (0, 0)], "symmetric")
    for step in distances:
        sums = sums[:, : -2 * step] + sums[:, step:-step] + sums[:, 2 * step :]
        sums = sums[:, :, : -2 * step] + sums[:, :, step:-step] + sums[:, :, 2 * step :]
    return sums / 9 ** len(distances)


def box_mean(values: Values, side: int) -> Values:
    """The mean of the side x side square around each pixel, for a side that is a power of 3."""
    return smoothed(values, *(3**power for power in range(round(math.log(side, 3)))))
