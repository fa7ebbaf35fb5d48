"""Random exposures: the noise that microscopes' and cameras' sensors add to a scene.

Each function returns a noisy plane and its truth, which is the mean of many such exposures.
"""

from collections.abc import Callable

import numpy as np
import scipy  # which loads a submodule only when it is used

from deepcam_jax.data.simulator import specimens
from deepcam_jax.data.simulator.specimens import Rng, blurred, log_uniform, random_field, specimen
from deepcam_jax.images import color
from deepcam_jax.images.degradations import round_trip

Exposure = tuple[np.ndarray, np.ndarray]


def _normal(rng: Rng, shape: tuple[int, ...]) -> np.ndarray:
    return rng.standard_normal(shape, np.float32)


def _demosaiced(rng: Rng, noise: np.ndarray) -> np.ndarray:
    """As bilinear interpolation spreads a Bayer sensor's green, its red, or a mix."""
    rows, columns = (np.arange(side) + rng.integers(2) for side in noise.shape)
    place = rows[:, None] % 2 + columns % 2  # red, green and blue
    shares = np.array([[0, 1, 0], [1, 0, 0], rng.dirichlet([1, 1, 1])], "f")[rng.integers(3)]
    sparse = noise * shares[place]
    cross, square = np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]]), np.outer([1, 2, 1], [1, 2, 1])
    green = scipy.ndimage.correlate(sparse * (place == 1), cross / 4, mode="mirror")
    return green + scipy.ndimage.correlate(sparse * (place != 1), square / 4, mode="mirror")


def _correlated(rng: Rng, noise: np.ndarray) -> np.ndarray:
    """Spread by demosaicing, by resampling, or along a scan's lines; with its variance kept."""
    kind, sigma = rng.random(), log_uniform(rng, 0.4, 1.2)
    if kind < 0.35:
        spread = _demosaiced(rng, noise)
        spread = blurred(spread, rng.uniform(0, 0.7)) if rng.random() < 0.4 else spread
    else:
        spread = blurred(
            noise, [(sigma, sigma), (0, sigma), (sigma, 0)][rng.choice(3, p=[0.6, 0.25, 0.15])]
        )
    return spread * (noise.std() / (spread.std() + 1e-12))


def _clipped(
    exposure: Exposure, deviation: np.ndarray | float, low: float, high: float
) -> Exposure:
    """The truth becomes the mean of a clipped Gaussian, so that a model keeps the light."""
    noisy, truth = exposure

    def mean_beyond(distance: np.ndarray) -> np.ndarray:
        z = distance / (deviation + 1e-9)
        return distance * scipy.special.ndtr(z) + deviation * np.exp(-0.5 * z**2) * 0.3989

    return noisy.clip(low, high), truth + mean_beyond(low - truth) - mean_beyond(truth - high)


def white(rng: Rng, scene: np.ndarray) -> Exposure:
    """Gaussian noise of one strength."""
    deviation = log_uniform(rng, 3, 70) / 255
    exposure = scene + deviation * _normal(rng, scene.shape), scene
    return _clipped(exposure, deviation, 0, 1) if rng.random() < 0.15 else exposure


def photons(rng: Rng, scene: np.ndarray, peak: float | None = None) -> Exposure:
    """Shot noise and read noise, in photons, with some of a scientific sensor's faults."""
    peak = peak or log_uniform(rng, *((4, 250) if rng.random() < 0.75 else (0.7, 3000)))
    truth = np.maximum(scene, 0) * peak
    counts = rng.poisson(truth).astype(np.float32)
    excess = rng.uniform(0.1, 1) * (rng.random() < 0.35)  # of a photomultiplier or an EMCCD
    if excess:
        counts = rng.standard_gamma(counts / excess, dtype=np.float32) * excess
    read = log_uniform(rng, 0.02, 3) * (rng.random() < 0.85)
    read = max(read, (truth.mean() ** 0.5 * log_uniform(rng, 0.5, 4)) * (rng.random() < 0.2))
    noise = counts - truth + read * _normal(rng, scene.shape)
    deviation = np.sqrt(truth * (1 + excess) + read**2)
    typical = float(deviation.mean())
    if rng.random() < 0.1:
        is_hot = rng.random(scene.shape, np.float32) < log_uniform(rng, 1e-4, 3e-3)
        noise[is_hot] += deviation.max() * rng.uniform(5, 90, is_hot.sum())
    # A lone photon that was spread would look just like a bead, and teach a model to erase beads.
    if rng.random() < 0.37 and np.median(deviation) > 0.7:
        noise = _correlated(rng, noise)
        noise += typical * log_uniform(rng, 0.01, 0.4) * _normal(rng, scene.shape)
    if rng.random() < 0.12:
        lines = _normal(rng, (len(scene), 1)) * typical * log_uniform(rng, 0.05, 0.6)
        noise += lines if rng.random() < 0.6 else lines.T
    exposure = truth + noise, truth
    if rng.random() < 0.25 and peak > 8:
        low = 0 if rng.random() < 0.5 and read > 1 else -1e3 * peak
        exposure = _clipped(exposure, deviation, low, truth.max() * rng.uniform(0.6, 1.5))
    if rng.random() < 0.3 and read > 0.3:
        step = read * rng.uniform(0.3, 1.5)
        exposure = np.round(exposure[0] / step) * step, exposure[1]
    return exposure


def beads(rng: Rng, scene: np.ndarray) -> Exposure:
    """Bright, sharp spots on a dim ground. They look like shot noise to the measurement."""
    spotted = specimens.spots(rng, len(scene), least_blur=0.45, most_density=0.008)
    ground = scene * log_uniform(rng, 1e-3, 0.05) * (rng.random() < 0.5) + log_uniform(
        rng, 1e-3, 0.05
    )
    return photons(rng, spotted / spotted.max() + ground, peak=log_uniform(rng, 40, 5000))


def camera(rng: Rng, scene: np.ndarray) -> Exposure:
    """The brightness or a colour difference of a camera's picture: smoothed, and compressed."""
    is_chroma = rng.random() < 0.4
    if is_chroma:
        scene = 0.5 + (blurred(scene, rng.uniform(0.7, 2)) - 0.5) * log_uniform(rng, 0.05, 0.6)
    else:
        scene = blurred(scene, rng.uniform(0, 1.2))
    noise = _correlated(rng, _normal(rng, scene.shape))
    coarse = random_field(rng, len(scene), log_uniform(rng, 1, 5 if is_chroma else 2.5))
    noise += coarse * (log_uniform(rng, 0.5, 6) if is_chroma else rng.uniform(0, 0.8))
    strength = np.exp(
        rng.uniform(-1.5, 0.7) * (scene - 0.5) + 0.15 * random_field(rng, len(scene), 60)
    )
    noisy = scene + noise / noise.std() * strength * log_uniform(rng, 1.2, 14) / 255
    stored = color.from_float(noisy, np.uint8)
    stored = (
        round_trip(stored, "JPEG", quality=int(rng.integers(80, 100)))
        if rng.random() < 0.75
        else stored
    )
    return color.to_float(stored), scene.clip(0, 1)


def clean(rng: Rng, scene: np.ndarray) -> Exposure:
    stored = color.to_float(color.from_float(scene, np.uint8)) if rng.random() < 0.6 else scene
    return stored, stored


# Each sensor's share of the exposures, and the share of its scenes that are specimens.
_MIX: dict[Callable[[Rng, np.ndarray], Exposure], tuple[float, float]] = {
    white: (0.1, 0.3),
    photons: (0.58, 0.92),
    beads: (0.07, 1.0),
    camera: (0.13, 0.0),
    clean: (0.12, 0.15),
}


def random_exposure(rng: Rng, photograph: np.ndarray) -> Exposure:
    """Of a square photograph in [0, 1], or of a specimen that is made from it."""
    sensor = list(_MIX)[rng.choice(len(_MIX), p=[share for share, _ in _MIX.values()])]
    scene = specimen(rng, photograph) if rng.random() < _MIX[sensor][1] else photograph
    noisy, truth = sensor(rng, scene)
    return noisy.astype(np.float32), truth.astype(np.float32)
