"""Measures the white noise in a plane, from the cosine transforms of its 8x8 blocks.

White noise has independent coefficients of one variance. So blocks can be chosen for how little
their middle frequencies hold, and their high ones then measure the noise without bias (after
Ponomarenko et al., 2007). Planes are [batch, height, width, 1], as in `model.preprocessing`.
"""

import functools
from typing import Any

import numpy as np

from deepcam_jax.images.resize import mirror

BLOCK = 8
_ROUNDS, _TINY = 8, 1e-12
_MOST_DETAIL = 3.0  # in deviations of the noise; the denoisers have learned up to about this

_COSINES = np.cos(np.pi * np.outer(np.arange(BLOCK), np.arange(BLOCK) + 0.5) / BLOCK)
COSINES = (_COSINES / np.linalg.norm(_COSINES, axis=1, keepdims=True)).astype(np.float32)
FILTERS = np.kron(COSINES, COSINES)
_FREQUENCY = np.add.outer(*[np.arange(BLOCK)] * 2).reshape(-1, 1)
_BANDS = (_FREQUENCY >= 2) & (_FREQUENCY < 9), _FREQUENCY >= 9
_MIDDLE, _HIGH = (np.divide(band, band.sum(), dtype=np.float32) for band in _BANDS)


@functools.singledispatch
def block_cosines(planes: Any) -> Any:
    """[batch, rows, columns, 64]. The planes are mirrored to fill their last blocks."""
    rows, columns = (mirror(np.arange(n + -n % BLOCK), n) for n in planes.shape[1:3])
    grid = len(planes), len(rows) // BLOCK, BLOCK, len(columns) // BLOCK, BLOCK
    blocks = planes[:, rows][:, :, columns].reshape(grid).swapaxes(2, 3)
    return blocks.reshape(*blocks.shape[:3], -1) @ FILTERS.T


def _mean(values: Any) -> Any:
    return values.mean(axis=(1, 2), keepdims=True)


def _noise_variance(middle: Any, high: Any) -> Any:
    """Each round weighs the blocks that hold about as much energy as the last estimate.

    So textured blocks drop out, and so do blank ones, which are clipped or padding.
    """
    variance = _mean(high)
    for _ in range(_ROUNDS):
        ratio = (middle / (variance + _TINY)).clip(0, 100)
        weights = ratio**2 / (ratio**8 + 1)
        variance = _mean(weights * high) / (_mean(weights) + _TINY)
    return variance


def gain_and_share(planes: Any, deviation: float) -> tuple[Any, Any]:
    """The factor that gives each plane noise of `deviation`, and the share of a change to keep.

    A nearly clean plane is treated as if it had more noise, and then changed only in proportion.
    """
    unit = _mean(abs(planes)) + 1e-18  # so that no square leaves float32's range
    energies = block_cosines(planes / unit) ** 2
    middle = energies @ _MIDDLE
    variance = _noise_variance(middle, energies @ _HIGH)
    treated = variance.clip(_mean(middle) / _MOST_DETAIL**2, None) + _TINY
    return deviation / (unit * treated**0.5), variance / treated
