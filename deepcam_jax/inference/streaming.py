"""`predict` for a CPU: down a strip of the image, a few rows at a time.

Each layer keeps the last rows that it read, so features stay in the cache and no row is computed
twice. A layer keeps the width of its input, because XLA's fast matrix product wants a multiple of
16. The columns that lack context hold rubbish, and are cut off at the end.

Rows lag behind the input by as many as the layers so far have lost. Where scales join, the one that
lags less is held back.
"""

import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from deepcam_jax.inference import winograd
from deepcam_jax.inference.executables import compiled
from deepcam_jax.inference.rows import Rows, apart, filtered, shifted, together
from deepcam_jax.model.architecture import across_scales, lost_rows
from deepcam_jax.model.forward import shuffle, unshuffle
from deepcam_jax.model.parameters import OneSided, Parameters, Tensor

Lagging = tuple[list[Rows], int]  # single rows, and how far they lag
_Kept = list[list[Rows]]  # for each stage
_LEAST_ROWS_A_CALL, _LANES = 48, 16
_COLUMNS, _POOLED_COLUMNS = 320, 256
_TRACING = threading.Lock()  # or each core would trace the same program


def _rounded_up(columns: int, pooling: int) -> int:
    return columns + -columns % (_LANES * pooling)


def strip_width(width: int, field: int, pooling: int = 1) -> int:
    """The positions across a strip that have a whole receptive field, for an image this wide."""
    if pooling == 1:
        return _rounded_up(_COLUMNS + field - 1, 1) - field + 1
    # Each width compiles anew, but stacks of small frames are common enough to earn a second.
    return _POOLED_COLUMNS if 2 * width > _POOLED_COLUMNS else _POOLED_COLUMNS // 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stage:
    """Dictionaries that take their steps together, with their rows transformed."""

    atoms: tuple[Float[Tensor, "products m p c"], ...]
    thresholds: tuple[Tensor | OneSided | None, ...]
    pooling: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    rows_a_step: int = dataclasses.field(metadata={"static": True})
    width: int = dataclasses.field(metadata={"static": True})

    @property
    def reach(self) -> int:
        return lost_rows([atoms.shape[2] for atoms in self.atoms], self.pooling)


def _as_stage(
    layers: Sequence[tuple[Tensor, Tensor | OneSided | None, int]], columns: int
) -> Stage:
    """From the atoms, thresholds and pooling of each layer, to give so many columns."""
    dictionaries, thresholds, pooling = zip(*layers, strict=True)
    sizes = [atoms.shape[1] for atoms in dictionaries]
    most = max(winograd.MOST_PRODUCTS + 1 - max(sizes), 1)
    group = max(rows for rows in range(1, most + 1) if _LEAST_ROWS_A_CALL % rows == 0)
    rows = math.lcm(group, max(pooling))

    def transformed(atoms: Tensor, side: int) -> np.ndarray:
        taps = winograd.transforms(math.gcd(group, rows // side), atoms.shape[1]).taps
        return np.tensordot(taps, np.asarray(atoms), (1, 1))

    width = _rounded_up(columns + lost_rows(sizes, pooling), max(pooling))
    stage = Stage(tuple(map(transformed, dictionaries, pooling)), thresholds, pooling, rows, width)
    return jax.tree.map(functools.partial(np.asarray, dtype=np.float32), stage)


def _as_stages(parameters: Parameters, columns: int) -> tuple[Stage, ...]:
    """The layers after the last join are a stage apart, since they need fewer rows and columns."""
    layers: list[tuple[Tensor, Tensor | OneSided | None, int]] = [
        (*x, x.pooling) for x in parameters.layers
    ]
    joined = max((index + 1 for index, layer in enumerate(layers) if layer[2] > 1), default=0)
    last = _as_stage([*layers[joined:], (parameters.synthesis, None, 1)], columns)
    return (_as_stage(layers[:joined], columns + last.reach), last) if joined else (last,)


@jax.jit
def _step(stage: Stage, kept: list[Rows], features: Rows) -> tuple[list[Rows], Rows]:
    """The rows to keep, and the output. With none kept, zeros lead."""
    earlier, keeping = iter(kept), []

    def first_rows(count: int, like: Rows) -> list[Rows]:
        return apart(next(earlier)) if kept and count else [jnp.zeros_like(like)] * count

    def keep(rows: Sequence[Rows]) -> None:
        if rows:
            keeping.append(jnp.concatenate(rows))

    def delayed(rows: Sequence[Rows], count: int) -> list[Rows]:
        joined = [*first_rows(count, rows[0]), *rows]
        keep(joined[len(rows) :])
        return joined[: len(rows)]

    def layer(index: int, value: Lagging) -> Lagging:
        (rows, lag), atoms = value, stage.atoms[index]
        last, outputs = first_rows(atoms.shape[2] - 1, rows[0]), []
        for top in range(0, len(rows), count := len(atoms) - len(last)):
            last, group = filtered([*last, *rows[top:][:count]], atoms, stage.thresholds[index])
            outputs += group
        keep(last)
        return outputs, lag + len(last)

    def down(value: Lagging) -> Lagging:
        rows, lag = value
        whole = jnp.concatenate(delayed(together(rows), lag % 2))
        pairs = whole[::2] + whole[1::2]
        return apart((pairs[..., ::2] + pairs[..., 1::2]) / 4), (lag + 1) // 2

    def up(coarse: Lagging, fine: Lagging) -> Lagging:
        skip, lag = fine
        start = coarse[1] - (lag + 1) // 2 + 1
        wide = apart(shifted(jnp.concatenate(together(coarse[0])).repeat(2, axis=2), 1))
        rows = delayed([row for row in wide for _ in range(2)], 1 - lag % 2)
        pairs = zip(rows, delayed(together(skip), start), strict=True)
        return [row + shifted(other, start) for row, other in pairs], lag + 2 * start

    rows, _ = across_scales(stage.pooling, (apart(features), 0), layer, down, up)
    return keeping, jnp.concatenate(together(rows))


def _steps(
    stage: Stage, kept: list[Rows], rows: Rows, first: Array, last: int
) -> tuple[list[Rows], Rows]:
    """Goes through the rows from `first` to `last`, and leaves the rest of the output zero."""
    count = stage.rows_a_step
    steps = rows.reshape(-1, count, *rows.shape[1:])

    def step(index: Array, state: tuple[list[Rows], Array]) -> tuple[list[Rows], Array]:
        kept, output = _step(stage, state[0], steps[index][..., : stage.width])
        return kept, state[1].at[index].set(output, mode="promise_in_bounds")

    blank = jnp.zeros((len(steps), count, stage.atoms[-1].shape[1], stage.width), rows.dtype)
    kept, outputs = lax.fori_loop(first // count, -(-last // count), step, (kept, blank))
    return kept, outputs.reshape(len(rows), *blank.shape[2:])


def _advance(
    stages: Sequence[Stage],
    kept: _Kept,
    pixels: Array,
    top: int,
    wanted: int,
    *,
    fold: int,
    channels: int,
) -> tuple[_Kept, Array]:
    """Goes through the first `wanted` rows of positions, which start at row `top` of the strip."""
    rows, lag, keeping = unshuffle(pixels[None], fold)[:, 0].swapaxes(0, 1), 0, _Kept()
    for stage, own in zip(stages, kept, strict=True):
        own, rows = _steps(stage, own, rows, jnp.maximum(lag - top, 0), wanted)
        keeping.append(own)
        lag += stage.reach
    return keeping, shuffle(rows.swapaxes(0, 1)[:, None], channels)[0]


def _nothing_kept(stage: Stage) -> list[Rows]:
    shape = stage.rows_a_step, stage.atoms[0].shape[3], stage.width
    blanks, _ = _step.eval_shape(stage, [], jax.ShapeDtypeStruct(shape, np.float32))
    return jax.tree.map(lambda one: np.zeros(one.shape, one.dtype), blanks)


@functools.cache
def compiled_advance(
    structure: Any, arrays: Any, pixels: Any, fold: int, channels: int
) -> tuple[Callable[..., Any], _Kept]:
    """`_advance` for flattened stages, and what is kept at first. Arrays are given as shapes."""

    def advance(arrays: list[Array], kept: _Kept, *position: Any) -> tuple[_Kept, Array]:
        return _advance(structure.unflatten(arrays), kept, *position, fold=fold, channels=channels)

    def shapes() -> tuple[Any, ...]:
        kept, row = list(map(_nothing_kept, structure.unflatten(arrays))), np.int32(0)
        return list(arrays), kept, pixels, row, row

    program = compiled(advance, shapes, key=repr((structure, arrays, pixels, fold, channels)))
    return program, jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), program.args_info[0][1])


def filled(pixels: np.ndarray, height: int, width: int) -> np.ndarray:
    """[height, width, channels] in float32, with the last row and column repeated to fill it."""
    spare = (0, height - pixels.shape[0]), (0, width - pixels.shape[1]), (0, 0)
    return np.pad(pixels.astype(np.float32, copy=False), spare, "edge")


def strip_predictor(
    parameters: Parameters, columns: int, fold: int, channels: int
) -> Callable[[np.ndarray], Iterator[np.ndarray]]:
    """`predict_images` of one [height, width, channels], in bands of rows that are too wide."""
    stages = _as_stages(parameters, columns)
    reach, width = sum(stage.reach for stage in stages), stages[0].width * fold
    # Each call costs time, and so does the fresh memory for a large band of output.
    count = _LEAST_ROWS_A_CALL * min(max(48 // len(parameters.synthesis), 1), 4)
    arrays, structure = jax.tree.flatten(stages)
    band_shape = count * fold, width, stages[0].atoms[0].shape[3] // fold**2
    *shapes, rows = (jax.ShapeDtypeStruct(x, "f") for x in (*map(np.shape, arrays), band_shape))
    with _TRACING:
        advance, blanks = compiled_advance(structure, tuple(shapes), rows, fold, channels)

    def predict(strip: np.ndarray) -> Iterator[np.ndarray]:
        kept, height = blanks, len(strip) // fold
        for top in range(0, height, count):
            pixels = filled(strip[top * fold :][: count * fold], count * fold, width)
            wanted = min(height - top, count)
            kept, band = advance(arrays, kept, pixels, np.int32(top), np.int32(wanted))
            block = len(band) // count
            yield np.asarray(band)[max(reach - top, 0) * block : wanted * block]

    return predict
