"""Stores an output in a sample type, and tells what that type would lose, or has lost."""

import warnings
from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from deepcam_jax._parallel import host_map, row_bands
from deepcam_jax.errors import InputError
from deepcam_jax.images import color, regions
from deepcam_jax.model.local import spikiness
from deepcam_jax.model.operations import box_mean

_SIDE, _ROUNDING_VARIANCE = 256, 1 / 12
_MOST_ERROR, _MOST_LIGHT, _LEAST_NOISY = 0.005, 0.01, 0.003
_BLOCK, _LEAST_DIM, _LEAST_SPIKY = 32, 0.1, 0.02
_MOST_LOST_LIGHT, _MOST_CLIPPED = 0.02, 1e-3


def part_to_judge(plane: np.ndarray) -> np.ndarray:
    return plane[regions.central(plane.shape, _SIDE)].astype(np.float32)


def would_ruin(counts: np.ndarray) -> bool:
    """For [planes, height, width, channels]. A blur stands in for the denoiser's result.

    Rounding ruins it if its error is not small beside both the contrast and the noise, or if it
    changes the light, as it does to a tenth of a photon. A picture with no noise stays as it is.
    """
    spikes = spikiness(counts)
    if np.mean(spikes > 0) < _LEAST_NOISY or min(counts.shape[1:3]) < 9:
        return False
    result = box_mean(counts, 9)
    contrast = np.ptp(np.quantile(result[:, ::2, ::2], [0.001, 0.999])) / 5
    noise = max(np.median(spikes[spikes > 0]), contrast / 4)
    errors = np.round(result) - result
    shift = abs(errors.mean()) - 3 * 9 * errors.std() / errors.size**0.5  # less what chance gives
    is_light_changed = shift > _MOST_LIGHT * (result.mean() - counts.min())
    return bool(is_light_changed or _MOST_ERROR * contrast * noise < _ROUNDING_VARIANCE)


def has_few_photons(counts: np.ndarray) -> bool:
    """Whether a part of a noisy plane has under one count a pixel, however bright the rest is."""
    rows, columns = (side // _BLOCK for side in counts.shape)
    whole = counts[: rows * _BLOCK, : columns * _BLOCK]
    blocks = whole.reshape(rows, _BLOCK, columns, _BLOCK).swapaxes(1, 2)
    heights = blocks.mean(axis=(2, 3)) - counts.min()
    dim = blocks[(heights > 0) & (heights < 1), ..., None].astype(np.float32)
    is_large = dim.size > _LEAST_DIM * counts.size
    return bool(is_large and np.mean(spikiness(dim[:: len(dim) // 64 + 1]) > 0) > _LEAST_SPIKY)


class Statistics(NamedTuple):
    """What became of a sample of an output's values. The tallies of its parts add up."""

    values: float = 0
    clipped: float = 0
    light: float = 0  # above any offset
    gained: float = 0  # by rounding
    spared: float = 0  # the values of planes that had too little noise for a denoiser to act on

    @classmethod
    def total(cls, parts: Iterable[Iterable[float]]) -> Self:
        return cls(*map(sum, zip(*parts, strict=True)))


def _statistics(values: np.ndarray, stored: np.ndarray, is_converted: bool) -> Statistics:
    if stored.dtype.kind == "f":
        return Statistics(values.size, int(np.isinf(stored).sum()))
    levels = values * np.float32(color.white_of(stored.dtype))
    changes = stored - levels
    clipped = int(np.sum(np.abs(changes) > np.maximum(2, 0.02 * stored))) if is_converted else 0
    light = float(levels.sum() - stored.min() * float(values.size))
    return Statistics(
        values.size, clipped, light, float(changes.sum(where=np.abs(changes) <= 0.51))
    )


def store(values: np.ndarray, units: np.dtype, target: np.ndarray) -> Statistics:
    """Writes floats into `target`, as the numbers of the type `units`."""
    dtype = target.dtype

    def converted(part: np.ndarray) -> np.ndarray:
        factor = color.white_of(units) / color.white_of(dtype)
        return part if dtype == units else part.astype(float) * factor

    def write(rows: slice) -> None:
        if not np.isfinite(values[rows]).all():
            raise InputError("the output is not finite; check the image's range and the model")
        with np.errstate(over="ignore"):  # it is counted
            target[rows] = color.from_float(converted(values[rows]), dtype)

    list(host_map(write, row_bands(len(values), values[0].size)))
    return _statistics(converted(values[::5]), target[::5], dtype != units)


def warn_of_losses(statistics: Statistics, dtype: np.dtype, name: str) -> None:
    if statistics.clipped > _MOST_CLIPPED * statistics.values * (dtype.kind != "f"):
        cause = f"{name} has values that {dtype} cannot hold, and they are clipped"
        warnings.warn(f"{cause}; choose a wider --dtype", stacklevel=5)
    # Rounding errors that are only random add up to about the root of their number.
    elif abs(statistics.gained) > max(_MOST_LOST_LIGHT * statistics.light, statistics.values**0.5):
        share = statistics.gained / max(statistics.light, abs(statistics.gained))
        cause = f"rounding to {dtype} changes the light in {name} by {share:+.0%}"
        warnings.warn(f"{cause}; leave the type to deepcam, or ask for float32", stacklevel=5)
