"""Random scenes that look like fluorescence: made from a photograph, or drawn.

They teach a denoiser what a microscope sees, with no microscope's data.
"""

import numpy as np
import scipy  # which loads a submodule only when it is used

from deepcam_jax.images.resize import resize

Rng = np.random.Generator


def log_uniform(rng: Rng, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def blurred(plane: np.ndarray, sigma: float | tuple[float, float]) -> np.ndarray:
    return scipy.ndimage.gaussian_filter(plane, sigma, truncate=3)


def random_field(rng: Rng, side: int, grain: float) -> np.ndarray:
    """A smooth plane of about unit variance, whose features are about `grain` pixels wide."""
    coarse = rng.standard_normal((int(side / grain) + 2,) * 2, np.float32)
    return resize(blurred(coarse, 0.7), (side, side)) * 2.4


def _scattered(side: int, places: np.ndarray, light: np.ndarray) -> np.ndarray:
    """Points at [2, count] places, each shared among its four nearest pixels."""
    corners, plane = np.floor(places).astype(int), np.zeros(side * side)
    for step in np.ndindex(2, 2):
        rows, columns = pixels = corners + np.array(step)[:, None]
        shares = np.prod(1 - np.abs(places - pixels), axis=0)
        plane += np.bincount(rows % side * side + columns % side, light * shares, side * side)
    return plane.reshape(side, side).astype(np.float32)


def spots(rng: Rng, side: int, least_blur: float = 0, most_density: float = 0.06) -> np.ndarray:
    count = int(side**2 * log_uniform(rng, 2e-4, most_density)) + 1
    light = rng.lognormal(0, rng.uniform(0, 0.9), count)
    points = _scattered(side, rng.uniform(0, side, (2, count)), light)
    return blurred(points, rng.uniform(least_blur, 1.5))


def filaments(rng: Rng, side: int) -> np.ndarray:
    """Long and straight as actin is, or short and bent as mitochondria are."""
    length = int(log_uniform(rng, 8, 250))
    count = int(side**2 * log_uniform(rng, 0.015, 0.8) / length) + 1
    headings = rng.uniform(0, np.pi) + rng.normal(0, log_uniform(rng, 0.1, 5), (count, 1))
    headings = headings + rng.normal(
        0, log_uniform(rng, 0.1, 1.5) / length**0.5, (count, length)
    ).cumsum(1)
    places = rng.uniform(0, side, (2, count, 1)) + np.cumsum(
        [np.sin(headings), np.cos(headings)], 2
    )
    light = rng.lognormal(0, 0.6, count).repeat(length)
    return blurred(_scattered(side, places.reshape(2, -1), light), rng.uniform(0, 1.3))


def bodies(rng: Rng, side: int, grain: tuple[float, float] = (8, 60)) -> np.ndarray:
    """Cells or nuclei, from 0 to 1."""
    field = random_field(rng, side, log_uniform(rng, *grain)) - rng.uniform(-0.7, 1.2)
    return 0.5 + 0.5 * np.tanh(field * log_uniform(rng, 2, 30))


def membranes(rng: Rng, side: int) -> np.ndarray:
    grain = log_uniform(rng, 6, 40)
    return np.exp(-((random_field(rng, side, grain) * grain / rng.uniform(1, 3)) ** 2))


def glow(rng: Rng, side: int) -> np.ndarray:
    return np.exp(random_field(rng, side, log_uniform(rng, 25, 150)) * rng.uniform(0.2, 1.5))


def _drawn(rng: Rng, side: int) -> np.ndarray:
    kinds = spots, spots, filaments, filaments, filaments, bodies, bodies, membranes, glow
    scene = np.zeros((side, side), np.float32)
    for index in rng.integers(len(kinds), size=rng.integers(1, 4)):
        part = kinds[index](rng, side)
        part *= np.exp(random_field(rng, side, log_uniform(rng, 1.5, 12)) * rng.uniform(-0.1, 0.5))
        scene += part / (part.max() + 1e-6) * log_uniform(rng, 0.2, 1)
    if rng.random() < 0.6:
        scene = (scene + scene.mean() * rng.uniform(0, 1)) * bodies(rng, side, (30, 120))
    return scene


def _stained(rng: Rng, photograph: np.ndarray) -> np.ndarray:
    """A part of a photograph, perhaps inverted or only its detail, on a dark ground."""
    side = len(photograph)
    part = int(side / log_uniform(rng, 1, 3))
    scene = resize(photograph[:part, :part], (side, side)) * int(rng.choice([-1, 1]))
    if rng.random() < 0.5:
        scene = scene - blurred(scene, rng.uniform(2, 7)) * rng.uniform(0.7, 1)
    scene = np.maximum(scene - np.quantile(scene[::4, ::4], rng.uniform(0, 0.7)), 0)
    scene = scene ** rng.uniform(1, 2)
    return scene * bodies(rng, side, (30, 120)) if rng.random() < 0.3 else scene


def specimen(rng: Rng, photograph: np.ndarray) -> np.ndarray:
    """A square plane of the photograph's size, from about 0 to 1, as a lens would show it."""
    side = len(photograph)
    scene = _stained(rng, photograph) if rng.random() < 0.35 else _drawn(rng, side)
    scene = blurred(scene, log_uniform(rng, 0.5, 2.6))
    if rng.random() < 0.65:  # light from out of focus
        small = blurred(resize(scene, (side // 4,) * 2, "box"), log_uniform(rng, 1, 7))
        scene = scene + resize(small, (side, side)) * log_uniform(rng, 0.1, 5)
    scene = np.maximum(scene, 0) / (scene.max() + 1e-9)
    return (scene + log_uniform(rng, 0.002, 0.4) * (rng.random() < 0.7)).astype(np.float32)
