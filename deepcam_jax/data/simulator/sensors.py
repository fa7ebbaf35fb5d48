"""The noise that microscopes' and cameras' sensors add to a scene of [planes, side, side].

Each sensor returns the noisy planes and their truth, which is the mean of many such exposures.
"""

import functools

import numpy as np
import scipy  # which loads a submodule only when it is used
from numpy.typing import ArrayLike

from deepcam_jax.data.simulator.fields import Grid, Rng, blurred, log_uniform, normal, random_field
from deepcam_jax.images import color
from deepcam_jax.images.degradations import round_trip

Exposure = tuple[np.ndarray, np.ndarray]
_PEAKS = (0.1, 2), (2, 120), (120, 3000)  # in photons: few, usual and many


def _along_edges(raw: np.ndarray, is_green: np.ndarray) -> np.ndarray:
    """Green by Hamilton and Adams's method, which follows edges, and so makes a maze of noise."""
    estimates, roughness = [], []
    for axis in (1, 2):
        along = functools.partial(scipy.ndimage.correlate1d, raw, axis=axis, mode="mirror")
        bend = along([-1, 0, 2, 0, -1])
        estimates.append(along([0.5, 0, 0.5]) + bend / 4)
        roughness.append(np.abs(along([-1, 0, 1])) + np.abs(bend))
    return np.where(is_green, raw, np.where(roughness[0] < roughness[1], *estimates))


def _demosaiced(rng: Rng, noise: np.ndarray) -> np.ndarray:
    """As a camera fills in a Bayer sensor's green, its red, or a mix: linearly, or along edges."""
    rows, columns = (np.arange(side) + rng.integers(2) for side in noise.shape[1:])
    place = rows[:, None] % 2 + columns % 2  # red, green and blue
    shares = np.array([[0, 1, 0], [1, 0, 0], rng.dirichlet([1, 1, 1])], "f")[rng.integers(3)]

    def spread(sparse: np.ndarray, taps: ArrayLike) -> np.ndarray:
        return scipy.ndimage.correlate(sparse, np.divide(taps, 4)[None], mode="mirror")

    square, cross = np.outer([1, 2, 1], [1, 2, 1]), [[0, 1, 0], [1, 4, 1], [0, 1, 0]]
    if rng.random() < 0.5:  # the other colours follow green
        green = _along_edges(noise * rng.uniform(0.5, 1.2) ** (place == 1).astype("f"), place == 1)
        return green + spread((noise - green) * shares[place] * (place != 1), square)
    sparse = noise * shares[place]
    return spread(sparse * (place == 1), cross) + spread(sparse * (place != 1), square)


def _despeckled(rng: Rng, noise: np.ndarray) -> np.ndarray:
    """After a camera's median filter, which leaves small plateaus with sharp edges."""
    footprint = scipy.ndimage.generate_binary_structure(2, 2 if rng.random() < 0.7 else 1)
    median = scipy.ndimage.median_filter(noise, footprint=footprint[None])
    mixed = noise + (median - noise) * min(rng.uniform(0.4, 1.3), 1)
    return mixed - mixed.mean()


def _processed(rng: Rng, noise: np.ndarray) -> np.ndarray:
    """After a random chain of small non-linear filters, which stands for any camera's own.

    They leave grains with edges and corners, so a model cannot take such shapes for a specimen.
    """
    for _ in range(rng.integers(1, 4)):
        taps = rng.dirichlet(np.full(9, log_uniform(rng, 0.5, 5)), 3).reshape(3, 1, 3, 3)
        centre = rng.uniform(0.15, 0.8)  # with less, the grains would be as coarse as a specimen's
        a, b, c = (centre * noise + scipy.ndimage.correlate(noise, x * (1 - centre)) for x in taps)
        limit = blurred(np.abs(noise - a), 5) * rng.uniform(0.3, 2)
        noise = (
            a.clip(np.minimum(b, c), np.maximum(b, c)),  # a median
            np.where(np.abs(a - noise) < np.abs(b - noise), a, b),  # smoothing along edges
            noise - (noise - a).clip(-limit, limit),  # coring
            a + (a - blurred(a, 1)) * rng.uniform(0.5, 3),  # sharpening
            np.maximum(noise, -limit * rng.uniform(1, 2)),  # clipping at black
        )[rng.integers(5)]
    return noise - blurred(noise, 10)


def _correlated(rng: Rng, noise: np.ndarray) -> np.ndarray:
    """Spread by demosaicing, resampling, deconvolution or a scan, with its variance kept."""
    kind, sigma = rng.random(), rng.uniform(0.4, 0.85)  # any coarser, and it looks like a specimen
    if kind < 0.3:
        spread = blurred(_demosaiced(rng, noise), rng.uniform(0, 0.7) * (rng.random() < 0.4))
        spread = _despeckled(rng, spread) if len(noise) == 1 and rng.random() < 0.3 else spread
    elif kind < 0.48 and len(noise) == 1:
        spread = (_despeckled if kind < 0.34 else _processed)(rng, noise)
    elif kind < 0.55:
        spread = blurred(noise, sigma) - blurred(noise, 2 * sigma) * rng.uniform(0.5, 1)
    else:
        widths = (sigma, sigma), (0, sigma), (sigma, 0)
        spread = blurred(noise, widths[rng.choice(3, p=[0.65, 0.22, 0.13])])
    return spread * (noise.std() / (spread.std() + 1e-12))


def _uneven(rng: Rng, shape: tuple[int, ...]) -> np.ndarray:
    """Factors with a mean square of 1. Each pixel of a CMOS sensor has its own read noise."""
    spread = rng.uniform(0, 0.5) * (rng.random() < 0.4)
    return np.exp(spread * normal(rng, shape) - spread**2)


def _clipped(
    exposure: Exposure, deviation: np.ndarray | float, low: float, high: float
) -> Exposure:
    """The truth becomes the mean of a clipped Gaussian, so that a model keeps the light."""
    noisy, truth = exposure

    def mean_beyond(distance: np.ndarray) -> np.ndarray:
        z = np.clip(distance / (deviation + 1e-9), -8, 8)
        return (distance * scipy.special.ndtr(z) + deviation * np.exp(-0.5 * z**2) * 0.3989) * (
            z > -8
        )

    return noisy.clip(low, high), truth + mean_beyond(low - truth) - mean_beyond(truth - high)


def white(rng: Rng, scene: np.ndarray) -> Exposure:
    """Gaussian noise of one strength."""
    deviation = log_uniform(rng, *((10, 55) if rng.random() < 0.6 else (2, 80))) / 255
    exposure = scene + deviation * normal(rng, scene.shape), scene
    return _clipped(exposure, deviation, 0, 1) if rng.random() < 0.15 else exposure


def photons(rng: Rng, scene: np.ndarray, peak: float | None = None) -> Exposure:
    """Poisson-Gaussian noise, in photons, with some of a scientific sensor's faults."""
    peak = peak or log_uniform(rng, *_PEAKS[rng.choice(len(_PEAKS), p=[0.08, 0.72, 0.2])])
    truth = np.maximum(scene, 0) * peak
    counts = rng.poisson(truth).astype(np.float32)
    excess = rng.uniform(0.1, 1) * (rng.random() < 0.3)  # of a photomultiplier or an EMCCD
    if excess:
        counts = rng.standard_gamma(counts / excess, dtype=np.float32) * excess
    read = log_uniform(rng, 0.02, 3) * (rng.random() < (0.8 if peak > 3 else 0.5))
    read = max(read, float(truth.mean() ** 0.5 * log_uniform(rng, 0.5, 4)) * (rng.random() < 0.2))
    noise = counts - truth + read * _uneven(rng, scene.shape[1:]) * normal(rng, scene.shape)
    deviation = np.sqrt(truth * (1 + excess) + read**2)
    typical = float(deviation.mean())
    # A lone photon that was spread would look just like a bead, and teach a model to erase beads.
    if rng.random() < 0.35 and np.median(deviation[:, ::4, ::4]) > 0.7:
        noise = _correlated(rng, noise)
        noise += (
            typical * log_uniform(rng, 0.01, 0.4) * (rng.random() < 0.7) * normal(rng, scene.shape)
        )
    if rng.random() < 0.12:
        lines = normal(rng, (*scene.shape[:2], 1)) * typical * log_uniform(rng, 0.08, 1.6)
        noise += lines if rng.random() < 0.6 else lines.swapaxes(1, 2)
    if len(scene) > 1 and rng.random() < 0.05:  # from a running average, or from reslicing
        noise = (noise + np.roll(noise, 1, axis=0) * (share := rng.uniform(0.2, 1))) / (1 + share)
    exposure = truth + noise, truth
    if rng.random() < 0.2 and peak > 8:
        low = 0 if rng.random() < 0.5 and read > 1 else -1e3 * peak
        exposure = _clipped(exposure, deviation, low, float(truth.max()) * rng.uniform(0.6, 1.5))
    if rng.random() < 0.12 and typical > 0.7:
        is_hot = rng.random(scene.shape[1:], np.float32) < log_uniform(rng, 2e-4, 3e-2)
        heights = rng.uniform(0.05, 1, is_hot.sum()) * typical * log_uniform(rng, 15, 300)
        is_lasting = rng.random((len(scene), 1)) < rng.choice([0.3, 1], p=[0.2, 0.8])  # or rays
        exposure[0][:, is_hot] += heights * is_lasting
    if rng.random() < 0.3 and read > 0.3:
        step = read * rng.uniform(0.3, 1.5)
        exposure = np.round(exposure[0] / step) * step, exposure[1]
    return exposure


def mosaic(rng: Rng, scene: np.ndarray) -> Exposure:
    """A colour camera in dim light. It clips at black, both before and after demosaicing."""
    truth = scene.clip(0) * log_uniform(rng, 1, 100) + log_uniform(rng, 0.03, 4)
    read, lines = log_uniform(rng, 0.5, 6), normal(rng, (*scene.shape[:2], 1)) * rng.random() / 3
    reads = read * _uneven(rng, scene.shape[1:])
    counts = rng.poisson(truth) + reads * normal(rng, scene.shape) + read * lines
    black, deviation = read * rng.uniform(-2.5, 0.7), np.sqrt(truth + read**2)
    counts, truth = _clipped((counts, truth), deviation, black, 1e6)
    noise = _demosaiced(rng, counts - truth)
    if len(noise) == 1 and rng.random() < 0.75:
        noise = (_despeckled if rng.random() < 0.3 else _processed)(rng, noise)
    noise = blurred(noise, rng.uniform(0, 0.7))
    # Mixing in the other colours leaves fine grain, and smoothing the hue leaves blotches.
    for sigma in (0, rng.uniform(1, 2.5)):
        more = blurred(normal(rng, scene.shape), sigma)
        noise = noise + more * (noise.std() / more.std() * rng.random() ** 2 / 3)
    step, deviation = noise.std() * log_uniform(rng, 0.02, 1), blurred(noise**2, 6) ** 0.5
    black = np.quantile(truth + noise, log_uniform(rng, 1e-3, 0.2))
    counts, truth = _clipped((truth + noise, truth), deviation, black, 1e6)
    return np.round(counts / step) * step, truth


def deconvolved(rng: Rng, scene: np.ndarray) -> Exposure:
    """Shot noise, after Richardson-Lucy or Landweber has sharpened it with the scene."""
    blur = functools.partial(blurred, sigma=rng.uniform(0.8, 1.8))
    truth = blur(scene.clip(0)) * log_uniform(rng, 10, 300) + log_uniform(rng, 0.1, 5)
    seen, is_linear = np.array([rng.poisson(truth), truth], "f"), rng.random() < 0.3
    sharp = blur(seen) + 1e-3
    for _ in range(int(log_uniform(rng, 4, 40))):
        expected = blur(sharp)
        sharp = sharp + blur(seen - expected) if is_linear else sharp * blur(seen / expected) + 1e-6
    return sharp[0], sharp[1]


def camera(rng: Rng, scene: np.ndarray) -> Exposure:
    """The brightness or a colour difference of a camera's picture: smoothed, and compressed."""
    grid = Grid(scene.shape[1], len(scene), spacing=100)
    if rng.random() < 0.3:
        scene = 0.5 + (blurred(scene, rng.uniform(0.7, 2)) - 0.5) * log_uniform(rng, 0.05, 0.6)
    else:
        scene = blurred(scene, rng.uniform(0, 1.2))
    # Real cameras leave coarse blotches too. A model that learns those erases smooth specimens.
    noise = _correlated(rng, normal(rng, scene.shape))
    strength = np.exp(rng.uniform(-1.5, 0.7) * (scene - 0.5) + 0.15 * random_field(rng, grid, 60))
    noisy = scene + noise / noise.std() * strength * log_uniform(rng, 0.8, 10) / 255
    stored, quality = color.from_float(noisy, np.uint8), int(rng.integers(80, 100))
    if rng.random() < 0.75:
        stored = np.stack([round_trip(plane, "JPEG", quality=quality) for plane in stored])
    return color.to_float(stored), scene.clip(0, 1)


def clean(rng: Rng, scene: np.ndarray) -> Exposure:
    """No noise at all, so that the model learns to leave clean pictures alone."""
    stored = color.to_float(color.from_float(scene, np.uint8)) if rng.random() < 0.6 else scene
    return stored, stored
