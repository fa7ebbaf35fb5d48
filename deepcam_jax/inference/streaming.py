"""`predict` for a CPU: down a strip of the image, a few rows at a time.

Each layer keeps the last rows that it read, so features stay in the cache and no row is computed
twice. The vertical taps go through Winograd's transforms, which for 3x3 filters leaves 4 of every
9 products. A layer keeps the width of its input, because XLA's fast matrix product wants a
multiple of 16. The columns that lack context hold rubbish, and are cut off at the end.

Rows lag behind the input by as many as the layers so far have lost. Where scales join, the one that
lags less is held back.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from deepcam_jax.inference import winograd
from deepcam_jax.model.forward import shuffle, soft_threshold, unshuffle
from deepcam_jax.model.parameters import Parameters, Tensor
from deepcam_jax.model.scales import across_scales, lost_rows

Rows = Float[Array, "rows channels width"]
Lagging = tuple[Rows, int]
_ROWS_A_CALL, _LANES = 96, 16
_LEAST_COLUMNS, _LEAST_POOLED_COLUMNS = 320, 256


def strip_width(field: int, pooling: int = 1) -> int:
    """The positions across a strip that have a whole receptive field, in whole pooled blocks."""
    least = _LEAST_COLUMNS if pooling == 1 else _LEAST_POOLED_COLUMNS
    return (least + -(least + field - 1) % (_LANES * pooling)) // pooling * pooling


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stream:
    """A model's dictionaries, the synthesis last, with their rows transformed."""

    atoms: tuple[Float[Tensor, "products m p c"], ...]
    thresholds: tuple[Tensor, ...]
    pooling: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    rows_a_step: int = dataclasses.field(metadata={"static": True})


def as_stream(parameters: Parameters) -> Stream:
    dictionaries = [*(layer.atoms for layer in parameters.layers), parameters.synthesis]
    pooling = (*(layer.pooling for layer in parameters.layers), 1)
    most = max(winograd.MOST_PRODUCTS + 1 - max(one.shape[1] for one in dictionaries), 1)
    group = max(rows for rows in range(1, most + 1) if _ROWS_A_CALL % rows == 0)
    rows = math.lcm(group, max(pooling))

    def transformed(atoms: Tensor, side: int) -> np.ndarray:
        taps = winograd.transforms(math.gcd(group, rows // side), atoms.shape[1]).taps
        return np.tensordot(taps, np.asarray(atoms), (1, 1))

    thresholds = tuple(layer.thresholds for layer in parameters.layers)
    stream = Stream(tuple(map(transformed, dictionaries, pooling)), thresholds, pooling, rows)
    return jax.tree.map(functools.partial(np.asarray, dtype=np.float32), stream)


def _shifted(rows: Rows, columns: int) -> Rows:
    return jnp.pad(rows[..., columns:], [(0, 0), (0, 0), (0, columns)])


def _along_rows(rows: Rows, atoms: Float[Tensor, "rows m p c"]) -> Rows:
    """Correlates each row with its own atoms. Whichever side has fewer channels is shifted."""
    _, count, size, channels = atoms.shape
    product = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
    if count >= channels:
        windows = jnp.concatenate([_shifted(rows, tap) for tap in range(size)], axis=1)
        return product(atoms.reshape(len(atoms), count, -1), windows)
    taps = jnp.split(product(atoms.swapaxes(1, 2).reshape(len(atoms), -1, channels), rows), size, 1)
    return sum(map(_shifted, taps[1:], range(1, size)), taps[0])


def _mixed(matrix: np.ndarray, rows: Rows) -> Rows:
    if np.array_equal(matrix, np.eye(len(rows))):
        return rows
    flat = rows.reshape(len(rows), -1)
    mixed = jnp.dot(matrix.astype(np.float32), flat, precision=lax.Precision.HIGHEST)
    return mixed.reshape(-1, *rows.shape[1:])


def _responses(rows: Rows, atoms: Float[Tensor, "products m p c"]) -> Rows:
    products, _, size, _ = atoms.shape
    groups = (len(rows) - size + 1) // (products - size + 1)
    signal, _, responses = winograd.in_groups(products - size + 1, size, groups)
    return _mixed(responses, _along_rows(_mixed(signal, rows), jnp.concatenate([atoms] * groups)))


@jax.jit
def _step(stream: Stream, kept: list[Rows], features: Rows, end: int) -> tuple[list[Rows], Rows]:
    """The rows to keep, and the output, for the rows before `end`. With none kept, zeros lead."""
    earlier, keeping = iter(kept), []

    def after_kept(rows: Rows, count: int) -> Rows:
        first = next(earlier) if kept else jnp.zeros((count, *rows.shape[1:]), rows.dtype)
        joined = jnp.concatenate([first, rows])
        keeping.append(joined[len(rows) :])
        return joined

    def delayed(rows: Rows, count: int) -> Rows:
        return after_kept(rows, count)[: len(rows)]

    def layer(index: int, value: Lagging) -> Lagging:
        (rows, lag), atoms = value, stream.atoms[index]
        window, lag = after_kept(rows, atoms.shape[2] - 1), lag + atoms.shape[2] - 1

        def computed() -> Rows:
            responses = _responses(window, atoms)
            if index == len(stream.thresholds):
                return responses
            return jax.vmap(soft_threshold, (0, None))(responses, stream.thresholds[index])

        if stream.pooling[index] > 1 or lag < 3 * len(rows) or max(stream.pooling) == 1:
            return computed(), lag
        # This far behind, the first several steps would make only rubbish.
        blank = jnp.zeros((len(rows), atoms.shape[1], rows.shape[2]), rows.dtype)
        return lax.cond(end > lag, computed, lambda: blank), lag

    def down(value: Lagging) -> Lagging:
        rows, lag = value
        rows = delayed(rows, lag % 2)
        pairs = rows[::2] + rows[1::2]
        return (pairs[..., ::2] + pairs[..., 1::2]) / 4, (lag + 1) // 2

    def up(coarse: Lagging, fine: Lagging) -> Lagging:
        skip, lag = fine
        start = coarse[1] - (lag + 1) // 2 + 1
        rows = delayed(coarse[0].repeat(2, axis=0).repeat(2, axis=2), 1 - lag % 2)
        width = skip.shape[2] - 2 * start // _LANES * _LANES  # the rest would be rubbish
        joined = _shifted(rows, 1)[..., :width] + delayed(_shifted(skip, start)[..., :width], start)
        return joined, lag + 2 * start

    return keeping, across_scales(stream.pooling, (features, 0), layer, down, up)[0]


@functools.partial(jax.jit, static_argnames=("fold", "channels"))
def _advance(
    stream: Stream, kept: list[Rows], pixels: Array, top: int, wanted: int, fold: int, channels: int
) -> tuple[list[Rows], Array]:
    """Goes through the first `wanted` rows of positions, and leaves the rest of the output zero."""
    rows = unshuffle(pixels[None], fold)[:, 0].swapaxes(0, 1)
    steps = rows.reshape(-1, stream.rows_a_step, *rows.shape[1:])

    def step(index: Array, state: tuple[list[Rows], Array]) -> tuple[list[Rows], Array]:
        kept, output = _step(stream, state[0], steps[index], top + (index + 1) * stream.rows_a_step)
        return kept, state[1].at[index].set(output, mode="promise_in_bounds")

    blank = jnp.zeros((len(steps), *_step.eval_shape(stream, kept, steps[0], 0)[1].shape), "f")
    kept, outputs = lax.fori_loop(0, -(-wanted // stream.rows_a_step), step, (kept, blank))
    sub_images = outputs.reshape(-1, *outputs.shape[2:]).swapaxes(0, 1)
    return kept, shuffle(sub_images[:, None], channels)[0]


def filled(pixels: np.ndarray, height: int, width: int) -> np.ndarray:
    """[height, width, channels] in float32, with the last row and column repeated to fill it."""
    spare = (0, height - pixels.shape[0]), (0, width - pixels.shape[1]), (0, 0)
    return np.pad(pixels.astype(np.float32, copy=False), spare, "edge")


def predict_strip(
    stream: Stream, strip: np.ndarray, *, fold: int, channels: int
) -> Iterator[np.ndarray]:
    """`predict_images` of one [height, width, channels], in bands of rows that are too wide.

    Only a new width compiles anything.
    """
    reach = lost_rows([one.shape[2] for one in stream.atoms], stream.pooling)
    height, rows = len(strip) // fold, _ROWS_A_CALL * fold
    width = strip_width(reach + 1, max(stream.pooling)) + reach
    width += -width % (_LANES * max(stream.pooling))
    shape = stream.rows_a_step, stream.atoms[0].shape[3], width
    blanks, _ = _step.eval_shape(stream, [], jax.ShapeDtypeStruct(shape, np.float32), 0)
    kept = [np.zeros(one.shape, np.float32) for one in blanks]
    for top in range(0, height, _ROWS_A_CALL):
        pixels, wanted = strip[top * fold :][:rows], min(height - top, _ROWS_A_CALL)
        kept, band = _advance(
            stream, kept, filled(pixels, rows, width * fold), top, wanted, fold, channels
        )
        block = len(band) // _ROWS_A_CALL
        yield np.asarray(band)[max(reach - top, 0) * block : wanted * block]
