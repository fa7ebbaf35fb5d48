"""`predict` for a CPU: down a strip of the image, a few rows at a time.

Each layer keeps the last rows that it read, so features stay in the cache and no row is computed
twice. The vertical taps go through Winograd's transforms, which for 3x3 filters leaves 4 of every
9 products. Every array has the strip's full width, because XLA's fast matrix product wants a
multiple of 16. The columns that lack context hold rubbish, and are cut off at the end.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from deepcam_jax.inference import winograd
from deepcam_jax.model.forward import shuffle, soft_threshold, unshuffle
from deepcam_jax.model.parameters import Parameters, Tensor

Rows = Float[Array, "rows channels width"]
_ROWS_A_CALL = 96
_LEAST_COLUMNS = 320


def strip_width(field: int) -> int:
    """The positions across a strip that have a whole receptive field."""
    return _LEAST_COLUMNS + -(_LEAST_COLUMNS + field - 1) % 16


class Stream(NamedTuple):
    """A model's dictionaries, the synthesis last, with their rows transformed."""

    atoms: tuple[Float[Tensor, "products m p c"], ...]
    thresholds: tuple[Tensor, ...]

    @property
    def rows_a_step(self) -> int:
        return _rows_a_step(max(one.shape[2] for one in self.atoms))


def _rows_a_step(largest_filter: int) -> int:
    most = max(winograd.MOST_PRODUCTS + 1 - largest_filter, 1)
    return max(rows for rows in range(1, most + 1) if _ROWS_A_CALL % rows == 0)


def as_stream(parameters: Parameters) -> Stream:
    dictionaries = [*(layer.atoms for layer in parameters.layers), parameters.synthesis]
    rows = _rows_a_step(max(one.shape[1] for one in dictionaries))
    atoms = tuple(
        np.einsum("ki,mijc->kmjc", winograd.transforms(rows, one.shape[1]).taps, np.asarray(one))
        for one in dictionaries
    )
    stream = Stream(atoms, tuple(layer.thresholds for layer in parameters.layers))
    return jax.device_put(jax.tree.map(functools.partial(np.asarray, dtype=np.float32), stream))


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


def _step(stream: Stream, kept: list[Rows], features: Rows) -> tuple[list[Rows], Rows]:
    count, keeping = len(features), []
    for index, (atoms, earlier) in enumerate(zip(stream.atoms, kept, strict=True)):
        signal, _, responses = winograd.transforms(count, atoms.shape[2])
        rows = jnp.concatenate([earlier, features])
        keeping.append(rows[count:])
        features = _mixed(responses, _along_rows(_mixed(signal, rows), atoms))
        if index < len(stream.thresholds):
            features = jax.vmap(soft_threshold, (0, None))(features, stream.thresholds[index])
    return keeping, features


@functools.partial(jax.jit, static_argnames=("fold", "channels"))
def _advance(
    stream: Stream, kept: list[Rows], pixels: Array, wanted: int, fold: int, channels: int
) -> tuple[list[Rows], Array]:
    """Goes through the first `wanted` rows of positions, and leaves the rest of the output zero."""
    rows = unshuffle(pixels[None], fold)[:, 0].swapaxes(0, 1)
    steps = rows.reshape(-1, stream.rows_a_step, *rows.shape[1:])

    def step(index: Array, state: tuple[list[Rows], Array]) -> tuple[list[Rows], Array]:
        kept, output = _step(stream, state[0], steps[index])
        return kept, state[1].at[index].set(output, mode="promise_in_bounds")

    blank = jnp.zeros((*steps.shape[:2], stream.atoms[-1].shape[1], steps.shape[3]), rows.dtype)
    kept, outputs = lax.fori_loop(0, -(-wanted // stream.rows_a_step), step, (kept, blank))
    sub_images = outputs.reshape(-1, *outputs.shape[2:]).swapaxes(0, 1)
    return kept, shuffle(sub_images[:, None], channels)[0]


def predict_strip(stream: Stream, strip: np.ndarray, *, fold: int, channels: int) -> np.ndarray:
    """`predict_images` of one [height, width, channels]. Only a new width compiles anything."""
    reach = sum(one.shape[2] - 1 for one in stream.atoms)
    height, width, rows = len(strip) // fold, strip.shape[1] // fold, _ROWS_A_CALL * fold
    kept = jax.device_put(
        [np.zeros((one.shape[2] - 1, one.shape[3], width), np.float32) for one in stream.atoms]
    )
    filled, parts = np.pad(strip, [(0, -len(strip) % rows), (0, 0), (0, 0)], "edge"), []
    for top in range(0, height, _ROWS_A_CALL):
        pixels, wanted = filled[top * fold :][:rows], min(height - top, _ROWS_A_CALL)
        kept, part = _advance(stream, kept, pixels, wanted, fold, channels)
        parts.append(np.asarray(part))
    block = len(parts[0]) // _ROWS_A_CALL
    return np.concatenate(parts)[reach * block : height * block, : (width - reach) * block]
