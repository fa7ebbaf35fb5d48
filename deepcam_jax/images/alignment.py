"""Registration: whether two pictures show one scene, and how far apart.

One score answers both. In each octave, at each shift, it takes the correlation r of the two planes.
With N independent values there, -N/2 · log(1 - r²) is the log-likelihood of a linear relation
against chance. So faint agreement over many pixels counts, and so does close agreement over a few
broad shapes, at any gain, offset and blur.
"""

from typing import NamedTuple

import numpy as np
import scipy  # which loads a submodule only when it is used

_OCTAVES = (0.2, 0.1, 0.05, 0.025, 0.0125)  # their middles, in cycles a pixel
_NEAR, _LEAST_NEAR, _LEAST_FAR = 2, 7, 60  # among the many far shifts, chance scores higher


class Alignment(NamedTuple):
    is_related: bool
    shift: tuple[float, float] = (0.0, 0.0)  # (down, right), or zero unless the evidence is clear


def _correlations(truth: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each octave, r at each shift; and N, by Bartlett's formula."""
    # Without a taper, the edges of a plane would match those of any other.
    taper = np.outer(*(np.sin(np.linspace(0, np.pi, n + 2)[1:-1]) for n in truth.shape))
    centred = [(x - np.average(x, weights=taper)) * taper for x in (truth, other)]
    spectra = scipy.fft.rfft2(np.array([x / (np.abs(x).max() or 1) for x in centred], "f"))
    rows, columns = scipy.fft.fftfreq(len(truth)), scipy.fft.rfftfreq(truth.shape[1])
    radii = np.float32(np.hypot(rows[:, None], columns) / np.reshape(_OCTAVES, (-1, 1, 1))) ** 2
    bands = radii**2 * np.exp(-2 * radii)
    powers = np.abs(spectra[:, None]) ** 2 * bands * np.where(columns, 2, 1).astype("f")
    totals = powers.sum(axis=(2, 3), dtype=float).prod(axis=0) + 1e-60
    cross = spectra[1] * spectra[0].conj() * bands
    surfaces = scipy.fft.irfft2(cross, truth.shape) * (truth.size / totals**0.5)[:, None, None]
    chance = (powers[0] * powers[1].astype(float)).sum(axis=(1, 2)) / totals
    return surfaces, 1 / (chance + 1 / truth.size)


def align(truth: np.ndarray, other: np.ndarray) -> Alignment:
    """How `other` lies against `truth`: two planes of one shape."""
    correlations, counts = _correlations(truth, other)
    scores = np.tensordot(counts / -2, np.log(1.001 - correlations**2), 1)
    distances = [np.abs(scipy.fft.fftfreq(side, 1 / side)) for side in truth.shape]
    least = np.where(np.maximum.outer(*distances) <= _NEAR, _LEAST_NEAR, _LEAST_FAR)
    if not (is_credible := scores > least).any():
        return Alignment(False)
    sides = np.array(scores.shape)
    best = np.unravel_index(np.argmax(scores * is_credible), scores.shape)
    peak = (best + sides // 2) % sides - sides // 2
    # The logarithm makes a sharp peak, so the parabola goes through the correlations themselves.
    weights, shift = counts * correlations[:, best[0], best[1]], peak.astype(float)
    for axis, step in enumerate(np.eye(2, dtype=int)):
        before, top, after = (
            weights @ correlations[:, *(peak + i * step) % sides] for i in (-1, 0, 1)
        )
        shift[axis] += np.clip(0.5 * (after - before) / max(2 * top - before - after, 1e-9), -1, 1)
    # Aligned planes score alike both ways, even a grid or a streak of blur, which have many peaks.
    reached = (np.sign(shift) * np.ceil(np.abs(shift) - 0.25)).astype(int)
    rival = max(1.3 * scores[*-reached % sides], 0.9 * scores[0, 0])
    is_clear = scores[*reached % sides] > rival + 2 * _LEAST_NEAR
    return Alignment(True, (float(shift[0]), float(shift[1])) if is_clear else (0.0, 0.0))
