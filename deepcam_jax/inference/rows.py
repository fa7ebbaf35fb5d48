"""One layer on a few rows of features, written for what XLA does well on a CPU.

The vertical taps go through Winograd's transforms, which for 3x3 filters leaves 4 of every 9
products. Rows pass between layers as a list, so that one layer's last transform, its threshold and
the next layer's first transform compile to a single loop.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from deepcam_jax.inference import winograd
from deepcam_jax.model.forward import thresholded
from deepcam_jax.model.parameters import OneSided, Tensor

Rows = Float[Array, "rows channels width"]
_thresholded = jax.jit(jax.vmap(thresholded, (0, None)))


def apart(rows: Rows) -> list[Rows]:
    """Each row alone. It keeps its axis, since a reshape would stop XLA from fusing the slice."""
    return [lax.slice_in_dim(rows, top, top + 1) for top in range(len(rows))]


def together(rows: Sequence[Rows]) -> list[Rows]:
    """The same rows, computed in one loop, so that the terms they share are computed once.

    XLA gives each array a loop of its own, unless they come from one reduction. So each is made
    the larger of two copies of itself.
    """
    twice, lowest = [lax.broadcast(row, (2,)) for row in rows], [np.float32(-np.inf)] * len(rows)
    return lax.reduce(twice, lowest, lambda a, b: list(map(lax.max, a, b)), (0,))


def shifted(rows: Rows, columns: int) -> Rows:
    return lax.pad(rows, np.float32(0), [(0, 0, 0), (0, 0, 0), (-columns, columns, 0)])


def _along_rows(rows: Rows, atoms: Float[Tensor, "rows m p c"]) -> Rows:
    """Correlates each row with its own atoms. Whichever side has fewer channels is shifted."""
    _, count, size, channels = atoms.shape
    product = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
    if count >= channels:
        windows = jnp.concatenate([shifted(rows, tap) for tap in range(size)], axis=1)
        return product(atoms.reshape(len(atoms), count, -1), windows)
    taps = jnp.split(product(atoms.swapaxes(1, 2).reshape(len(atoms), -1, channels), rows), size, 1)
    return sum(map(shifted, taps[1:], range(1, size)), taps[0])


def _mixed(matrix: np.ndarray, rows: Sequence[Rows]) -> list[Rows]:
    def row(weights: np.ndarray) -> Rows:
        terms = (x if w == 1 else lax.mul(x, w) for x, w in zip(rows, weights, strict=True) if w)
        return functools.reduce(lax.add, terms)

    return list(map(row, matrix.astype(np.float32)))


@jax.jit  # so that layers of one shape are traced once
def filtered(
    rows: Sequence[Rows],
    atoms: Float[Tensor, "products m p c"],
    thresholds: Tensor | OneSided | None,
) -> tuple[list[Rows], list[Rows]]:
    """The last p - 1 rows, which the next call starts with, and the thresholded responses."""
    products, _, size, _ = atoms.shape
    signal, _, responses = winograd.transforms(count := products - size + 1, size)
    made = together([*_mixed(signal, rows), *rows[count:]])
    outputs = _mixed(responses, apart(_along_rows(jnp.concatenate(made[:products]), atoms)))
    if thresholds is not None:
        outputs = [_thresholded(row, thresholds) for row in outputs]
    return made[products:], outputs
