"""Random scenes that look like fluorescence, as frames, stacks or movies.

They teach a denoiser what a microscope sees, with no microscope's data.
"""

import numpy as np

from deepcam_jax.data.simulator.fields import (
    Grid,
    Rng,
    blurred,
    drifted,
    gaussian_matrix,
    log_uniform,
    random_field,
    scattered,
)
from deepcam_jax.images.resize import resize


def _courses(rng: Rng, grid: Grid, count: int) -> np.ndarray:
    """[planes, count]: the light of things that stay lit, pass through the focus, or blink."""
    kind, planes = rng.random(), np.arange(grid.planes)[:, None]
    if grid.planes == 1 or kind < 0.35:
        return np.ones((grid.planes, count))
    if kind < 0.75:
        distances = planes - rng.uniform(-1, grid.planes, count)
        return np.exp(-0.5 * (distances / log_uniform(rng, 0.4, 3)) ** 2)
    switches = rng.random((grid.planes, count)) < log_uniform(rng, 0.1, 0.6)
    return (switches.cumsum(axis=0) + rng.integers(3, size=count)) % 3 == 0


def _paths(rng: Rng, grid: Grid, count: int, fastest: float) -> np.ndarray:
    """[2, planes, count]: the shifts of things that rest, travel or diffuse."""
    speed = log_uniform(rng, 0.1, fastest) * (rng.random() < 0.55)
    steps = rng.normal(0, speed, (2, grid.planes if rng.random() < 0.4 else 1, count))
    return np.broadcast_to(steps, (2, grid.planes, count)).cumsum(axis=1)


def spots(rng: Rng, grid: Grid, most_density: float = 0.06) -> np.ndarray:
    """Points of light, before any lens has blurred them."""
    count = int(grid.side**2 * log_uniform(rng, 3e-4, most_density)) + 1
    light = rng.lognormal(0, rng.uniform(0, 0.9), count) * _courses(rng, grid, count)
    places = rng.uniform(0, grid.side, (2, 1, count)) + _paths(rng, grid, count, 5)
    return scattered(grid, places, light)


def vesicles(rng: Rng, grid: Grid) -> np.ndarray:
    return blurred(spots(rng, grid), rng.uniform(0, 1.5) if rng.random() < 0.85 else 3)


def filaments(rng: Rng, grid: Grid) -> np.ndarray:
    """Long and straight as actin is, or short and bent as mitochondria are."""
    length = int(log_uniform(rng, 8, 250))
    count = int(grid.side**2 * log_uniform(rng, 0.015, 0.8) / length) + 1
    headings = rng.uniform(0, np.pi) + rng.normal(0, log_uniform(rng, 0.1, 5), (count, 1))
    bends = rng.normal(0, log_uniform(rng, 0.1, 1.5) / length**0.5, (count, length))
    headings = headings + bends.cumsum(axis=1)
    lines = np.cumsum([np.sin(headings), np.cos(headings)], axis=2)
    starts = rng.uniform(0, grid.side, (2, 1, count)) + _paths(rng, grid, count, 2)
    places = (starts[..., None] + lines[:, None]).reshape(2, grid.planes, -1)
    light = rng.lognormal(0, 0.6, count) * _courses(rng, grid, count)
    return blurred(scattered(grid, places, light.repeat(length, axis=1)), rng.uniform(0, 1.1))


def bodies(rng: Rng, grid: Grid, grain: tuple[float, float] = (8, 60)) -> np.ndarray:
    """Cells or nuclei, from 0 to 1."""
    field = random_field(rng, grid, log_uniform(rng, *grain)) - rng.uniform(-0.7, 1.2)
    return 0.5 + 0.5 * np.tanh(field * log_uniform(rng, 2, 30))


def blobs(rng: Rng, grid: Grid) -> np.ndarray:
    """Rounded things that are brightest in the middle."""
    return (random_field(rng, grid, log_uniform(rng, 2, 12)) - rng.uniform(-1, 1.2)).clip(0)


def membranes(rng: Rng, grid: Grid) -> np.ndarray:
    grain = log_uniform(rng, 6, 40)
    distances = random_field(rng, grid, grain) * grain / rng.uniform(1, 3)
    return np.exp(-np.minimum(distances**2, 30))


def glow(rng: Rng, grid: Grid) -> np.ndarray:
    return np.exp(random_field(rng, grid, log_uniform(rng, 25, 150)) * rng.uniform(0.2, 1.5))


def texture(rng: Rng, grid: Grid) -> np.ndarray:
    """Detail at every scale, as in tissue or an electron micrograph."""
    slope, finest = rng.uniform(0, 1), log_uniform(rng, 1, 3)
    field = np.sum([random_field(rng, grid, finest * x) * x**slope for x in (1, 2.5, 6, 15)], 0)
    return np.exp(field / field.std() * rng.uniform(0.1, 0.7))


_PARTS = (*[vesicles] * 4, *[filaments] * 5, *[bodies] * 4, *[membranes, blobs] * 2, glow, texture)


def _drawn(rng: Rng, grid: Grid) -> np.ndarray:
    scene = np.zeros((grid.planes, grid.side, grid.side), np.float32)
    for index in rng.integers(len(_PARTS), size=rng.integers(1, 4)):
        part = _PARTS[index](rng, grid)
        part *= np.exp(random_field(rng, grid, log_uniform(rng, 1.5, 12)) * rng.uniform(-0.1, 0.5))
        scene += part / (part.max() + 1e-6) * log_uniform(rng, 0.2, 1)
    if rng.random() < 0.5:
        scene = (scene + scene.mean() * rng.uniform(0, 1)) * bodies(rng, grid, (30, 120))
    return scene


def _stained(rng: Rng, grid: Grid, photograph: np.ndarray) -> np.ndarray:
    """A part of a photograph, perhaps inverted or only its detail, on a dark ground."""
    part = int(grid.side / log_uniform(rng, 1, 3))
    plane = resize(photograph[:part, :part], photograph.shape[:2]) * int(rng.choice([-1, 1]))
    if rng.random() < 0.5:
        plane = plane - blurred(plane, rng.uniform(2, 7)) * rng.uniform(0.7, 1)
    plane = np.maximum(plane - np.quantile(plane[::4, ::4], rng.uniform(0, 0.7)), 0)
    scene = np.broadcast_to(plane ** rng.uniform(1, 2), (grid.planes, *plane.shape))
    if grid.planes > 1:
        scene = scene * np.exp(random_field(rng, grid, log_uniform(rng, 3, 20)) * rng.random())
    return scene * bodies(rng, grid, (30, 120)) if rng.random() < 0.3 else scene


def specimen(rng: Rng, grid: Grid, photograph: np.ndarray) -> np.ndarray:
    """A scene from about 0 to 1, as a lens would show it. The photograph has the grid's side."""
    scene = _stained(rng, grid, photograph) if rng.random() < 0.3 else _drawn(rng, grid)
    scene = blurred(scene, log_uniform(rng, 0.45, 2.6))
    if grid.planes > 1:
        axial = gaussian_matrix(np.arange(grid.planes), grid.planes, rng.uniform(0.3, 2))
        scene = np.tensordot(axial, scene, 1) if rng.random() < 0.4 else scene
        scene = drifted(rng, scene, log_uniform(rng, 0.05, 5)) if rng.random() < 0.3 else scene
    if rng.random() < 0.6:  # light from out of focus
        haze = blurred((scene + scene.mean(axis=0)) / 2, log_uniform(rng, 4, 28))
        scene = scene + haze * log_uniform(rng, 0.1, 5)
    if grid.planes > 1 and rng.random() < 0.3:  # brief events, such as sparks of calcium
        events = blurred(spots(rng, grid, 0.002), log_uniform(rng, 1, 5))
        scene = scene + events / (events.max() + 1e-9) * scene.max() * log_uniform(rng, 0.2, 2)
    scene = np.maximum(scene, 0) / (scene.max() + 1e-9)
    return (scene + log_uniform(rng, 0.002, 0.6) * (rng.random() < 0.75)).astype("f")


def pattern(rng: Rng, grid: Grid) -> np.ndarray:
    """What programs draw, from 0 to 1: masks, labels, outlines, dots, bars and checks."""
    kind, levels = rng.integers(6), rng.random(64) if rng.random() < 0.5 else np.arange(64) % 2
    field = random_field(rng, grid, log_uniform(rng, 2, 40))
    regions = np.floor(field * log_uniform(rng, 0.3, 3) + rng.random()).astype(int)
    rows, columns = np.indices((grid.side, grid.side))
    if kind == 0:
        regions = (regions != np.roll(regions, 1, 1)) | (regions != np.roll(regions, 1, 2))
    elif kind == 1:
        regions = (filaments if rng.random() < 0.5 else spots)(rng, grid) > 0.25
    elif kind == 2:
        periods = np.exp(rng.uniform(0, 3.2, 2)).astype(int)
        regions = 0 * regions + rows // periods[0] + columns // periods[1] * rng.integers(2)
    elif kind == 3:
        angle, period = rng.uniform(0, np.pi), log_uniform(rng, 1, 12)
        bars = (rows * np.sin(angle) + columns * np.cos(angle)) // period
        regions = np.where(regions % 2, bars, 0)
    elif kind == 4:
        block, count = int(log_uniform(rng, 2, 14)), rng.choice([2, 64])
        regions = rng.integers(count, size=regions.shape)[:, rows // block, columns // block]
    scene = levels[regions.astype(int) % len(levels)].astype("f")
    return blurred(scene, rng.uniform(0.3, 1.2)) if rng.random() < 0.25 else scene
