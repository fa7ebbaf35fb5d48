"""Measures the white noise in a plane, from the cosine transforms of its 8x8 blocks.

White noise has independent coefficients of one variance. So blocks can be chosen for how little
their middle frequencies hold, and their high ones then measure the noise without bias (after
Ponomarenko et al., 2007). Only operators are used, so arrays may be NumPy's or JAX's.
"""

from typing import Any

import numpy as np

BLOCK, ROUNDS, TINY = 8, 8, 1e-12
MOST_DETAIL = 3.0  # in deviations of the noise; the denoisers have learned up to about this

_COSINES = np.cos(np.pi * np.outer(np.arange(BLOCK), np.arange(BLOCK) + 0.5) / BLOCK)
COSINES = (_COSINES / np.linalg.norm(_COSINES, axis=1, keepdims=True)).astype(np.float32)
_FREQUENCY = np.add.outer(*[np.arange(BLOCK)] * 2).ravel()
FILTERS = np.kron(COSINES, COSINES)
BANDS = np.array([(_FREQUENCY >= 2) & (_FREQUENCY < 9), _FREQUENCY >= 9], np.float32)
BANDS /= BANDS.sum(axis=1, keepdims=True)


def block_energies(planes: Any) -> Any:
    """[planes, blocks, 2], middle and high, from [planes, height, width] of whole blocks."""
    count, height, width = planes.shape
    blocks = planes.reshape(count, height // BLOCK, BLOCK, width // BLOCK, BLOCK).swapaxes(2, 3)
    return (blocks.reshape(count, -1, BLOCK**2) @ FILTERS.T) ** 2 @ BANDS.T


def noise_variance(energies: Any) -> Any:
    """For each plane. Each round weighs the blocks that hold about as much as the last estimate.

    So textured blocks drop out, and so do blank ones, which are clipped or padding.
    """
    middle, high = energies[..., 0], energies[..., 1]
    variance = high.mean(axis=1, keepdims=True)
    for _ in range(ROUNDS):
        ratio = (middle / (variance + TINY)).clip(0, 100)
        weights = ratio**2 / (1 + ratio**8)
        total = weights.mean(axis=1, keepdims=True) + TINY
        variance = (weights * high).mean(axis=1, keepdims=True) / total
    return variance[:, 0]


def gain_and_share(energies: Any, deviation: float) -> tuple[Any, Any]:
    """The factor that gives each plane noise of `deviation`, and the share of a change to keep.

    A nearly clean plane is treated as if it had more noise, and then changed only in proportion.
    """
    variance = noise_variance(energies)
    treated = variance.clip(energies[..., 0].mean(axis=1) / MOST_DETAIL**2, None) + TINY
    return deviation / treated**0.5, variance / treated
