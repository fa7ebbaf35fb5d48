"""Measures the white noise in a plane, from the cosine transforms of its 8x8 blocks.

White noise has independent coefficients of one variance. So blocks can be chosen for how little
their middle frequencies hold, and their high ones then measure the noise without bias (after
Ponomarenko et al., 2007). Planes are [batch, height, width, 1], as in `model.preprocessing`.
"""

import functools
from typing import Any

import numpy as np

from deepcam_jax.images.forensics import COSINES

BLOCK = 8
_ROUNDS, _TINY = 8, 1e-12
_MOST_DETAIL = 3.0  # in deviations of the noise; the denoisers have learned up to about this

FILTERS = np.kron(COSINES, COSINES)
_FREQUENCY = np.add.outer(*[np.arange(BLOCK)] * 2).reshape(-1, 1)
_BANDS = (_FREQUENCY >= 2) & (_FREQUENCY < 9), _FREQUENCY >= 9
_MIDDLE, _HIGH = (np.divide(band, band.sum(), dtype=np.float32) for band in _BANDS)


@functools.singledispatch
def block_cosines(planes: Any) -> Any:
    """[batch, rows, columns, 64]. The planes are mirrored to fill their last blocks."""
    spare = [(0, -side % BLOCK) for side in planes.shape[1:3]]
    whole = planes.__array_namespace__().pad(planes[..., 0], [(0, 0), *spare], "symmetric")
    grid = len(whole), whole.shape[1] // BLOCK, whole.shape[2] // BLOCK
    blocks = whole.reshape(*grid[:2], BLOCK, grid[2], BLOCK).swapaxes(2, 3)
    return (blocks.reshape(-1, BLOCK**2) @ FILTERS.T).reshape(*grid, -1)


def spatial_mean(values: Any) -> Any:
    return values.mean(axis=(1, 2), keepdims=True)


def _noise_variance(middle: Any, high: Any) -> Any:
    """Each round weighs the blocks that hold about as much energy as the last estimate.

    So textured blocks drop out, and so do blank ones, which are clipped or padding.
    """
    variance = spatial_mean(high)
    for _ in range(_ROUNDS):
        ratio = (middle / (variance + _TINY)).clip(0, 100)
        weights = ratio**2 / (ratio**8 + 1)
        variance = spatial_mean(weights * high) / (spatial_mean(weights) + _TINY)
    return variance


def gain_and_share(planes: Any, deviation: float) -> tuple[Any, Any]:
    """The factor that gives each plane noise of `deviation`, and the share of a change to keep.

    A nearly clean plane is treated as if it had more noise, and then changed only in proportion.
    """
    unit = spatial_mean(abs(planes)) + 1e-12  # keeps squares and gradients within float32
    energies = block_cosines(planes / unit) ** 2
    middle = energies @ _MIDDLE
    variance = _noise_variance(middle, energies @ _HIGH)
    treated = variance.clip(spatial_mean(middle) / _MOST_DETAIL**2, None) + _TINY
    return deviation / (unit * treated**0.5), variance / treated
