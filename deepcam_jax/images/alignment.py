"""Whether two pictures show one scene, and how far apart, by phase correlation."""

from typing import NamedTuple

import numpy as np
import scipy.fft

_CUTOFFS = (0.25, 0.12, 0.06, 0.03)  # cycles a pixel: blur and noise leave only the low ones
# Heights of a peak. By chance, one of the many far shifts reaches about 8, and seldom 14.
_NEAR, _LEAST_NEAR, _LEAST_FAR = 2, 6.5, 16


class Alignment(NamedTuple):
    is_related: bool
    shift: tuple[float, float] = (0.0, 0.0)  # (down, right), or zero unless the evidence is clear


def _spectrum(plane: np.ndarray) -> np.ndarray:
    """The Fourier transform under a window, or the plane's edges would match those of any other."""
    window = np.outer(*(np.hanning(side + 2)[1:-1] for side in plane.shape))
    centred = (plane - np.average(plane, weights=window)) * window
    return scipy.fft.rfft2((centred / (np.abs(centred).max() or 1)).astype(np.float32))


def _surface(phases: np.ndarray, shape: tuple[int, ...], cutoff: float) -> np.ndarray:
    """The correlation at each shift, in units in which chance gives much the same at any size."""
    squares = np.add.outer(scipy.fft.fftfreq(shape[0]) ** 2, scipy.fft.rfftfreq(shape[1]) ** 2)
    weights = np.exp(-0.5 * squares / cutoff**2).astype(np.float32)
    surface = scipy.fft.irfft2(phases * weights, shape)
    return surface * surface.size / np.sqrt(2 * np.sum(weights**2))


def _between_samples(before: float, peak: float, after: float) -> float:
    return float(0.5 * (after - before) / max(2 * peak - before - after, 1e-9))


def align(truth: np.ndarray, other: np.ndarray) -> Alignment:
    """How `other` lies against `truth`: two planes of one shape, at any gain and offset."""
    cross = _spectrum(other) * _spectrum(truth).conj()
    phases = cross / (np.abs(cross) + 1e-20)
    surfaces = [_surface(phases, truth.shape, cutoff) for cutoff in _CUTOFFS]
    distances = [np.abs(scipy.fft.fftfreq(side, 1 / side)) for side in truth.shape]
    is_near = np.maximum.outer(*distances) <= _NEAR
    credible = [np.abs(one) * (is_near | (np.abs(one) >= _LEAST_FAR)) for one in surfaces]
    best = int(np.argmax([one.max() for one in credible]))
    surface = np.abs(surfaces[best])
    if credible[best].max() < _LEAST_NEAR:
        return Alignment(False)

    def at(place: np.ndarray) -> float:
        return float(surface[tuple(place % surface.shape)])

    sides = np.array(surface.shape)
    highest = np.unravel_index(credible[best].argmax(), surface.shape)
    peak = (highest + sides // 2) % sides - sides // 2
    steps = np.eye(2, dtype=int)
    shift = peak + [_between_samples(at(peak - one), at(peak), at(peak + one)) for one in steps]
    # Aligned planes correlate equally both ways, even stripes and grids, which have many peaks.
    reached = (np.sign(shift) * np.ceil(np.abs(shift) - 0.25)).astype(int)
    # A streak of motion blur has a peak at each end.
    is_clear = at(reached) - at(-reached) > max(4, at(peak) / 6)
    return Alignment(True, (float(shift[0]), float(shift[1])) if is_clear else (0.0, 0.0))
