"""A description of a camera's noise that is complete enough to make more of it.

It is measured with a denoiser's help. If that gives the mean of the scene given the data y, then
what it removes, r, has E[r yᵀ] = Σ, the covariance of the noise (Robbins, 1956), even though it
removes only a part of the noise. Planes are [runs, slices, height, width].
"""

from typing import NamedTuple

import numpy as np
import scipy  # which loads a submodule only when it is used

_LAGS, _BLOCK, _TINY = 5, 8, 1e-30
_TIE, _MOST_TIES = 0.15, 0.14  # 12% of normal values are within 0.15 deviations of their mean
_LEAST_CORRELATION, _LEAST_BETWEEN_FRAMES = 0.06, 0.1


class NoiseModel(NamedTuple):
    """Noise whose variance is `floor + gain · (value - dark)`, and some more that lines share."""

    gain: float
    floor: float
    dark: float  # the scene's lowest level
    correlations: np.ndarray  # [down, across], by distance
    between_frames: np.ndarray  # the correlations, by distance
    rows: float = 0  # the variance of what the pixels of a row share
    columns: float = 0
    is_gaussian: bool = True  # and not a few distinct counts

    @property
    def is_white(self) -> bool:
        """Whether the pixels of one plane are independent."""
        return np.count_nonzero(self.correlations) == 1 and not (self.rows or self.columns)

    @property
    def reach(self) -> np.ndarray:
        """How many rows and columns away pixels still share much of their noise."""
        return np.argwhere(np.abs(self.correlations) > 2 * _LEAST_CORRELATION).max(axis=0)

    @property
    def is_filtered(self) -> bool:
        """Whether neighbouring pixels or frames share much of their noise."""
        return bool(self.reach.any() or self.between_frames[1:].any())

    def variances(self, values: np.ndarray) -> np.ndarray:
        return (self.floor + self.gain * (values - self.dark)).clip(0)

    def draw(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """New noise for [slices, height, width]."""
        count, height, width = values.shape
        noise = rng.standard_normal(values.shape, np.float32)
        if np.count_nonzero(self.correlations) > 1:
            down, across = (_cosines(side) for side in (height, width))
            spectrum = (down @ self.correlations @ across.T).clip(0)
            gains = np.sqrt(spectrum / spectrum.mean())[:, : width // 2 + 1].astype(np.float32)
            noise = scipy.fft.irfft2(scipy.fft.rfft2(noise) * gains, (height, width))
        if self.between_frames[1:count].any():
            by_distance = np.pad(self.between_frames, (0, count), "edge")[:count]
            energies, directions = np.linalg.eigh(scipy.linalg.toeplitz(by_distance))
            noise = np.tensordot(directions * energies.clip(0) ** 0.5, noise, 1)
        noise = noise * np.sqrt(self.variances(values))
        noise += rng.normal(0, self.rows**0.5, (count, height, 1))
        noise += rng.normal(0, self.columns**0.5, (count, 1, width))
        return noise.astype(np.float32)


def _cosines(side: int) -> np.ndarray:
    """[frequencies, lags]: what each lag, taken both ways, adds to a spectrum."""
    lags = np.arange(_LAGS)
    return np.cos(2 * np.pi * np.outer(np.arange(side), lags) / side) * np.where(lags, 2, 1)


def _finest(planes: np.ndarray) -> np.ndarray:
    """The detail that optics pass least of. It keeps the variance of white noise."""
    return np.diff(np.diff(planes, axis=-1), axis=-2) / 2


def _blurred(planes: np.ndarray, sigma: float) -> np.ndarray:
    return scipy.ndimage.gaussian_filter(planes, (0, 0, sigma, sigma))


def _block_means(planes: np.ndarray) -> np.ndarray:
    rows, columns = (side // _BLOCK for side in planes.shape[2:])
    whole = planes[..., : rows * _BLOCK, : columns * _BLOCK]
    return whole.reshape(-1, rows, _BLOCK, columns, _BLOCK).mean(axis=(2, 4)).ravel()


def _line(levels: np.ndarray, energies: np.ndarray) -> np.ndarray:
    """The floor and the gain, by least squares on the blocks' relative errors."""
    design, typical = np.stack([np.ones_like(levels), levels.clip(0)], 1), np.abs(energies).mean()
    expected = np.full_like(levels, typical)
    for limit in (np.inf, 6, 6, 6):  # times what is expected, beyond which a block holds an edge
        weights = 1 / (expected.clip(0.3 * typical) + _TINY)
        ratios = (energies * weights).clip(-6, limit)
        line, _ = scipy.optimize.nnls(design * weights[:, None], ratios)
        expected = design @ line
    return line


def _covariances(removed: np.ndarray, detail: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """[down, across]: the weighted mean of `removed` times `detail` at each distance."""
    reach, (height, width) = _LAGS - 1, removed.shape[2:]
    core = ..., slice(reach, height - reach), slice(reach, width - reach)
    weighted, found = (removed * weights)[core] / weights[core].sum(), np.empty([2 * reach + 1] * 2)
    for top, left in np.ndindex(found.shape):
        shifted = detail[..., top : top + height - 2 * reach, left : left + width - 2 * reach]
        found[top, left] = np.einsum("rshw,rshw->", weighted, shifted)
    found = found + found[::-1]
    return (found + found[:, ::-1])[reach:, reach:] / 4


def _shared_by_lines(removed: np.ndarray, axis: int) -> float:
    """The variance of what whole lines share: the covariance of their two halves' means."""
    first, second = (half.mean(axis=axis) for half in np.array_split(removed, 2, axis))
    products = (first - first.mean()) * (second - second.mean())
    return float(products.mean()) * bool(products.mean() > 5 * products.std() / products.size**0.5)


def _between_frames(removed: np.ndarray) -> np.ndarray:
    fine, count = _finest(removed), removed.shape[1]
    products = np.array([np.mean(fine[:, lag:] * fine[:, : count - lag]) for lag in range(count)])
    found = np.pad(products / (products[0] + _TINY), (0, max(_LAGS - count, 0)))
    if np.ptp(found[1:]) < _LEAST_BETWEEN_FRAMES:  # what does not fade is the scene's texture
        found[1:] = 0
    return found * (found > _LEAST_BETWEEN_FRAMES)


def _share_of_ties(noisy: np.ndarray, variances: np.ndarray) -> float:
    """How often near pixels are all but equal: in the whole, or in its darkest quarter if more."""
    both = variances[..., 3:] + variances[..., :-3]
    ties = np.square(noisy[..., 3:] - noisy[..., :-3]) <= _TIE**2 * both
    return float(max(ties.mean(), ties[both <= np.quantile(both, 0.25)].mean()))


def _within_planes(noisy: np.ndarray, denoised: np.ndarray) -> NoiseModel:
    unit, dark = noisy.std() + _TINY, np.quantile(_block_means(denoised), 0.01)
    noisy, denoised = ((values - dark) / unit for values in (noisy, denoised))
    removed = noisy - denoised
    shared = [_shared_by_lines(removed, axis) for axis in (3, 2)]
    # The finest detail gives the line its shape, and the correlations then give it its height.
    energies = _block_means(_finest(removed) * _finest(noisy))
    line = _line(_block_means(denoised[..., 1:, 1:]), energies)
    variances = line[0] + line[1] * _blurred(denoised, 2).clip(0) + _TINY
    detail = noisy - _blurred(denoised, 5)
    # A denoiser's faults show most where the scene is busy.
    weights = 1 / (_blurred(np.square(detail - removed), 6) + removed.var() + variances) ** 2
    covariances = _covariances(removed, detail, weights)
    covariances[0] -= shared[0]
    covariances[:, 0] -= shared[1]
    correlations = covariances / max(covariances[0, 0], _TINY)
    neighbours = np.abs([correlations[0, 1], correlations[1, 0]]).max()
    correlations *= np.abs(correlations) > _LEAST_CORRELATION * (0.5 if neighbours > 0.1 else 1)
    correlations[0, 0] = 1
    if np.count_nonzero(correlations) > 1:
        line *= max(covariances[0, 0], 0) / np.average(variances, weights=weights)
    frames = _between_frames(removed / np.sqrt(variances + 0.1 * variances.mean()))
    floor, gain, rows, columns = map(float, np.array([*line, *shared]) * unit**2)
    is_gaussian = _share_of_ties(noisy, variances) < _MOST_TIES
    return NoiseModel(gain / unit, floor, dark, correlations, frames, rows, columns, is_gaussian)


def measure(noisy: np.ndarray, denoised: np.ndarray) -> NoiseModel:
    """The noise of planes that are 16 pixels wide or more.

    A denoiser takes some fine texture for noise. That cancels in the second differences of
    independent frames, so those are measured too, and the lesser noise stands.
    """
    found = _within_planes(noisy, denoised)
    if noisy.shape[1] < 3 or found.between_frames[1:].any():
        return found
    scene = (denoised[:, :-2] + denoised[:, 1:-1] + denoised[:, 2:]) / 3
    changing = _within_planes(scene + np.diff(noisy, 2, axis=1) / 6**0.5, scene)
    least = min(found, changing, key=lambda x: x.variances(scene).mean() * x.correlations.sum())
    return least._replace(between_frames=found.between_frames, is_gaussian=found.is_gaussian)


def finest_size(planes: np.ndarray) -> float:
    """The mean size of detail that is too fine for any optics, and so can only be noise."""
    return float(np.abs(_finest(_finest(planes))).mean() / 1.5)
