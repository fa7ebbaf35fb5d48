"""Measures Poisson-Gaussian noise, which grows with brightness and need not be white.

Shot noise makes the variance a straight line in the brightness. One line is fitted for each of
three bands of frequency, to the 8x8 blocks that hold the least energy for their brightness, since
those hold the least of the scene. As in `noise`, planes are [batch, height, width, 1], and only
operators touch them.
"""

from typing import Any, NamedTuple

import numpy as np

from deepcam_jax.model.measured.white_noise import BLOCK, block_cosines, spatial_mean
from deepcam_jax.model.operations import regrouped

_FREQUENCY = np.add.outer(*[np.arange(BLOCK)] * 2).reshape(-1, 1)
_IN_BAND = np.digitize(_FREQUENCY, [1, 3, 7]) == [3, 2, 1]  # high, middle and low
_BANDS = (_IN_BAND / _IN_BAND.sum(axis=0)).astype(np.float32)
_LEVEL = ((_FREQUENCY == 0) / BLOCK).astype(np.float32)
BAND_COUNT = _BANDS.shape[1]

_TINY, _LEAST_UNIT = 1e-12, 1e-30
# Blocks above the line are dropped gently at first, or it would settle on a dark background alone.
_POWERS = (0, 1, 1, 2, 2, 4, 4, 4, 4)
_OVERALL = np.array([[0.35], [0.6], [0.05]], "f")  # the low band holds the most of the scene
_MOST_DETAIL, _MOST_CONTRAST = 6, 60  # in deviations; beyond them a plane is taken to be clean


class NoiseLines(NamedTuple):
    """The noise of each plane. In a band, its variance is `at_mean + slope · (value - mean)`.

    `deviation` is one figure for the plane, in which its bright parts count most. It is zero for a
    constant plane, and is the unit of the values in that line.
    """

    mean: Any
    slope: Any
    at_mean: Any
    deviation: Any

    def standardized(self, planes: Any) -> Any:
        return (planes - self.mean) / (self.deviation + _LEAST_UNIT)

    def deviations(self, planes: Any) -> list[Any]:
        """For each band, the noise at each pixel's value, over `deviation`."""
        values, bands = self.standardized(planes), np.eye(BAND_COUNT, dtype="f")[..., None]
        variances = (values * (self.slope @ band) + self.at_mean @ band for band in bands)
        return [plane.clip(_TINY, None) ** 0.5 for plane in variances]


def levels_and_energies(planes: Any) -> tuple[Any, Any]:
    """Each block's mean, and its mean energy in the high, the middle and the low band."""
    cosines = block_cosines(planes)
    return cosines @ _LEVEL, cosines**2 @ _BANDS


def _lower_lines(levels: Any, energies: Any) -> tuple[Any, Any]:
    """The slopes and the intercepts of the lower envelopes, by reweighted least squares."""
    variances = spatial_mean(energies)
    for power in _POWERS:
        typical = spatial_mean(variances) + _TINY
        relative = (variances / typical).clip(0.05, None)
        ratios = (energies / typical / relative).clip(_TINY, 1e3)
        # Textured blocks drop out, and so do blank ones, which are clipped or padding.
        weights = ratios / (ratios + 0.01) / (ratios**power + 1) / relative + _TINY
        weights = weights / spatial_mean(weights)
        centre = spatial_mean(weights * levels)
        spread = spatial_mean(weights * (levels - centre) ** 2) + 1e-3
        slope = spatial_mean(weights * (levels - centre) * energies) / spread
        intercept = spatial_mean(weights * energies) - slope * centre
        variances = (slope * levels + intercept).clip(0, None)
    return slope, intercept


def measure(planes: Any) -> NoiseLines:
    """The noise of planes at any gain and offset."""
    mean = spatial_mean(planes)
    unit = spatial_mean(abs(planes - mean))  # so that no square leaves float32's range
    levels, energies = levels_and_energies((planes - mean) / (unit + _LEAST_UNIT))
    # Each band as a plane of its own, over which NumPy is several times as fast.
    apart = regrouped(levels * np.ones(BAND_COUNT, np.float32), 1), regrouped(energies, 1)
    slope, intercept = (regrouped(line, BAND_COUNT) for line in _lower_lines(*apart))
    variances = (slope * levels + intercept).clip(0, None) @ _OVERALL
    variance = spatial_mean(variances**2) / (spatial_mean(variances) + _TINY)
    least = spatial_mean(energies @ _OVERALL) / _MOST_DETAIL**2 + 1 / _MOST_CONTRAST**2
    variance = variance.clip(least, None)
    return NoiseLines(mean, slope / variance**0.5, intercept / variance, unit * variance**0.5)
