"""The normal equations of a convolutional least-squares fit, without forming its patches.

The Gram matrix of all k x k windows has k⁴ blocks, but each is a correlation of the feature maps at
one of about 2k² lags. Blocks with the same lag differ only by the rows and columns that enter and
leave as the window slides. Those are summed apart, so the result is exact.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from deepcam_jax._members import each_member, over_chunks, over_members, shared
from deepcam_jax._parallel import on_cpu
from deepcam_jax.data.tiles import Tiles
from deepcam_jax.model.convolution import Features
from deepcam_jax.model.forward import analyse, reach
from deepcam_jax.model.parameters import Layer, Layers

_HIGHEST = lax.Precision.HIGHEST
CHUNK_TILES, CHUNK_SIDE = 16, 56


class LaggedSums(NamedTuple):
    """Means over some tiles.

    `changes[0, 0]` holds the correlations of the window at the origin. `changes[i, j]` holds their
    second difference on moving to row i and column j, so that cumulative sums give every window's.
    """

    changes: Float[Array, "k k k*c lags*c"]
    cross: Float[Array, "outputs k k c"]


class NormalEquations(NamedTuple):
    """X Xᵀ / N and Y Xᵀ / N in float64."""

    gram: np.ndarray  # [k, k, c, k, k, c]
    cross: np.ndarray  # [outputs, k, k, c]

    def channels(self, chosen: slice) -> "NormalEquations":
        return NormalEquations(self.gram[:, :, chosen, :, :, chosen], self.cross[..., chosen])


def _strokes(side: int, size: int) -> list[np.ndarray]:
    """Runs of pixels, as [stroke, (row, column, sign, i, j), pixel], that add to `changes[i, j]`.

    There are two sets, each of strokes of one length: whole rows and columns, and the corners.
    """
    whole = range(side)
    slides = [(i + 1, [(i + side, 1), (i, -1)]) for i in range(size - 1)]
    lines = [[(row, column, 1, 0, 0) for column in whole] for row in whole]
    for i, edges in slides:
        lines += [[(edge, column, sign, i, 0) for column in whole] for edge, sign in edges]
        lines += [[(row, edge, sign, 0, i) for row in whole] for edge, sign in edges]
    corners = [
        [(row, column, up * across, i, j) for row, up in rows for column, across in columns]
        for (i, rows), (j, columns) in itertools.product(slides, slides)
    ]
    return [np.array(strokes, np.int32).swapaxes(1, 2) for strokes in (lines, corners) if strokes]


def _cross_sums(features: Features, targets: Features) -> Array:
    """Y Xᵀ, by shifting the targets, which have far fewer channels than the features."""
    reach = features.shape[2] - targets.shape[2]
    padded = jnp.pad(targets, ((0, 0), (0, 0), (reach, reach), (reach, reach)))

    def shifted(corner: Array) -> Features:
        start = (0 * corner[0], 0 * corner[0], *corner)
        return lax.dynamic_slice(padded, start, (len(targets), *features.shape[1:]))

    copies = jax.vmap(shifted)(reach - jnp.array(list(np.ndindex(reach + 1, reach + 1))))
    sums = jnp.einsum("tobyx,cbyx->otc", copies, features, precision=_HIGHEST)
    return sums.reshape(len(targets), reach + 1, reach + 1, len(features))


def lagged_sums(features: Features, targets: Features) -> LaggedSums:
    """For square tiles whose features are k - 1 larger than their targets."""
    channels, count, extent, _ = features.shape
    side = targets.shape[2]
    reach = extent - side
    padded = jnp.pad(features.transpose(2, 3, 1, 0), ((0, reach), (reach, reach), (0, 0), (0, 0)))
    pixels, row_stride = padded.reshape(-1, channels), padded.shape[1] * count
    downs, acrosses = np.arange(reach + 1) * row_stride, np.arange(-reach, reach + 1) * count

    def add_stroke(changes: Array, stroke: Array) -> tuple[Array, None]:
        rows, columns, signs, i, j = stroke
        starts = (rows * row_stride + (columns + reach) * count)[:, None] + np.arange(count)
        below, beside = (
            pixels.at[starts[..., None] + lags].get(mode="promise_in_bounds")
            for lags in (downs, acrosses)
        )
        below = (below * signs[:, None, None, None]).reshape(starts.size, -1)
        product = jnp.dot(below.T, beside.reshape(starts.size, -1), precision=_HIGHEST)
        corner = (i[0], j[0], i[0] * 0, i[0] * 0)
        total = lax.dynamic_slice(changes, corner, (1, 1, *product.shape)) + product
        return lax.dynamic_update_slice(changes, total, corner), None

    shape = (reach + 1, reach + 1, len(downs) * channels, len(acrosses) * channels)
    changes = jnp.zeros(shape, features.dtype)
    for strokes in _strokes(side, reach + 1):
        changes, _ = lax.scan(add_stroke, changes, jnp.asarray(strokes))
    cross = _cross_sums(features, targets)
    return LaggedSums(changes / targets[0].size, cross / targets[0].size)


def _position_pairs(size: int) -> tuple[np.ndarray, ...]:
    """The rows and columns of two positions in a window, for each pair of them once."""
    earlier, later = np.triu_indices(size**2)
    return *np.divmod(earlier, size), *np.divmod(later, size)


def _blocks(sums: Any, channels: int) -> Any:
    """[pairs, c, c]: half of the Gram matrix, from the cumulative sums of `changes`."""
    size = len(sums)
    top, left, row, column = _position_pairs(size)
    lagged = sums.reshape(size, size, size, channels, 2 * size - 1, channels)
    return lagged[top, column, row - top, :, size - 1 - column + left]


def _blocks_on_device(total: LaggedSums) -> tuple[Array, Array]:
    return _blocks(total.changes.cumsum(0).cumsum(1), total.cross.shape[3]), total.cross


def _blocks_on_host(total: LaggedSums) -> tuple[np.ndarray, Any]:
    sums: Any = total.changes
    for along in (sums, sums.swapaxes(0, 1)):  # in place, which is far faster than `cumsum`
        for index in range(1, len(sums)):
            along[index] += along[index - 1]
    return _blocks(sums, total.cross.shape[3]), total.cross


def _laid_out(blocks: np.ndarray, cross: np.ndarray, count: int) -> NormalEquations:
    _, size, _, channels = cross.shape
    top, left, row, column = _position_pairs(size)
    gram, means = np.empty((size, size, channels) * 2), np.divide(blocks, count, dtype=float)
    gram[top, left, :, row, column] = means.swapaxes(1, 2)
    gram[row, column, :, top, left] = means
    return NormalEquations(gram, np.divide(cross, count, dtype=float))


def normal_equations(chunks: Iterable[LaggedSums]) -> NormalEquations:
    """Averages each member's chunks, which are of equal size.

    A CPU adds them in float64. An accelerator adds them itself, and sends the host only the result.
    """
    rest, count = iter(chunks), 1
    place = functools.partial(np.array, dtype=float) if on_cpu() else jnp.asarray
    changes, cross = map(place, next(rest))
    with np.errstate(invalid="ignore"):  # from a member that has diverged
        for chunk in rest:
            changes += np.asarray(chunk.changes) if on_cpu() else chunk.changes
            cross += np.asarray(chunk.cross) if on_cpu() else chunk.cross
            count += 1
    total = LaggedSums(changes, cross)
    halves = (
        each_member(_blocks_on_host, total) if on_cpu() else over_members(_blocks_on_device, total)
    )
    return each_member(functools.partial(_laid_out, count=count), *halves)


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
