"""Random exposures: a scene, a sensor, and the accidents that real frames and stacks have.

A case that the denoiser gets wrong is mended here, by showing it more of that kind.
"""

from collections.abc import Callable

import numpy as np

from deepcam_jax.data.simulator import sensors, specimens
from deepcam_jax.data.simulator.fields import (
    Grid,
    Rng,
    blurred,
    drifted,
    gaussian_matrix,
    log_uniform,
    normal,
    random_field,
)
from deepcam_jax.data.simulator.sensors import Exposure
from deepcam_jax.images import dihedral, slices

Scene = Callable[[Rng, Grid, np.ndarray], np.ndarray]


def _photographed(rng: Rng, grid: Grid, photograph: np.ndarray) -> np.ndarray:
    scene = np.broadcast_to(photograph, (grid.planes, *photograph.shape))
    return drifted(rng, scene, log_uniform(rng, 0.05, 4)) if grid.planes > 1 else scene


def _drawing(rng: Rng, grid: Grid, photograph: np.ndarray) -> np.ndarray:
    return specimens.pattern(rng, grid)


def _tissue(rng: Rng, grid: Grid, photograph: np.ndarray) -> np.ndarray:
    """Bright all over, with dark detail: a stained section, or an electron micrograph."""
    density = specimens.specimen(rng, grid, photograph) * specimens.texture(rng, grid)
    return np.exp(-density / (density.max() + 1e-9) * log_uniform(rng, 0.5, 4))


def _clouds(rng: Rng, grid: Grid, photograph: np.ndarray) -> np.ndarray:
    """Gaussian texture with no edges, which only its smoothness tells from noise."""
    grains = log_uniform(rng, 1.5, 8) * np.array([1, 2.5, 6])
    field = sum(random_field(rng, grid, x) * rng.random() ** 2 for x in grains)
    field = np.exp(field / np.std(field) * log_uniform(rng, 0.1, 0.8))
    return field / field.max()


def _lattice(rng: Rng, grid: Grid, photograph: np.ndarray) -> np.ndarray:
    """A fine periodic pattern, as of a diatom, a crystal or a mesh, over a part of a scene."""
    period, turn = log_uniform(rng, 2.5, 10), rng.uniform(0, np.pi)
    rows, columns = (
        np.indices(photograph.shape) + rng.uniform(0, 3) * random_field(rng, grid, 30)[0]
    )
    angles = turn + np.arange(rng.integers(1, 4)) * rng.uniform(0.9, 1.6)
    phases = [(rows * np.sin(x) + columns * np.cos(x)) / period + rng.random() for x in angles]
    waves = np.cos(2 * np.pi * np.array(phases, "f")).mean(axis=0)
    pattern = np.tanh((waves - rng.normal(0, 0.25)) * log_uniform(rng, 0.7, 4))
    is_covered = blurred((random_field(rng, grid, 25) > rng.normal(-0.4, 0.7)).astype("f"), 1)
    scene = (_photographed if rng.random() < 0.5 else _even)(rng, grid, photograph)
    return scene * (1 + is_covered * pattern * rng.uniform(0.15, 1)) / 1.5


def _even(rng: Rng, grid: Grid, photograph: np.ndarray) -> np.ndarray:
    """Nothing to find, so that no spot is made of a chance clump of photons."""
    return specimens.glow(rng, grid) ** rng.uniform(0, 0.5) / 2


def _dim(rng: Rng, scene: np.ndarray) -> Exposure:
    """So little light that a stack's neighbours have the most to give."""
    return sensors.photons(rng, scene, peak=log_uniform(rng, 0.7, 15))


def _any_light(rng: Rng, scene: np.ndarray) -> Exposure:
    return sensors.photons(rng, scene / scene.max(initial=1e-9), peak=log_uniform(rng, 15, 3000))


def _widefield(rng: Rng, scene: np.ndarray) -> Exposure:
    """A finely sampled volume, in which each plane holds the others' light, out of focus."""
    planes = np.arange(len(scene))
    near, far = (gaussian_matrix(planes, len(scene), log_uniform(rng, x, 3 * x)) for x in (1, 2))
    focused = blurred(np.tensordot(near, scene, 1), rng.uniform(0.5, 1.5))
    haze = blurred(np.tensordot(far, scene, 1), log_uniform(rng, 2, 8)) * log_uniform(rng, 0.2, 4)
    light = focused + haze
    return sensors.photons(rng, light / light.max(initial=1e-9), log_uniform(rng, 5, 1500))


def _well_lit(rng: Rng, scene: np.ndarray) -> Exposure:
    """Sharp spots or thin filaments in much light, which noise is easily mistaken for."""
    grid = Grid(scene.shape[1], len(scene))
    sharp = (
        specimens.spots(rng, grid, 0.01) if rng.random() < 0.6 else specimens.filaments(rng, grid)
    )
    sharp = blurred(sharp, log_uniform(rng, 0.4, 1.2))
    ground = scene * log_uniform(rng, 1e-3, 0.2) * (rng.random() < 0.6)
    scene = sharp / (sharp.max() + 1e-9) + ground + log_uniform(rng, 1e-3, 0.05)
    return sensors.photons(rng, scene, peak=log_uniform(rng, 40, 5000))


def _crowded(rng: Rng, scene: np.ndarray) -> Exposure:
    """So many spots that they merge into an even texture, which is not to be taken for noise."""
    points = rng.poisson(log_uniform(rng, 0.02, 1), scene.shape[1:]).astype("f")
    texture = blurred(points, log_uniform(rng, 0.75, 2.2)) * (1 + scene * rng.uniform(-0.5, 1))
    truth = (texture / (texture.std() + 1e-9)) * (
        contrast := log_uniform(rng, 10, 300)
    ) + contrast * rng.random()
    return rng.poisson(truth.clip(0)) + normal(rng, truth.shape) * rng.uniform(0, 3), truth


def _dim_spots(rng: Rng, scene: np.ndarray) -> Exposure:
    """Single molecules or vesicles, a few deviations above an even ground."""
    spots = blurred(
        specimens.spots(rng, Grid(scene.shape[1], len(scene)), 0.004), log_uniform(rng, 0.8, 2)
    )
    ground, uneven = log_uniform(rng, 1, 100), scene * rng.random() ** 3
    heights = spots / (spots.max() + 1e-9) * ground**0.5 * log_uniform(rng, 3, 20)
    return sensors.photons(rng, (1 + uneven) / 2 + heights / ground, peak=ground)


def _unsteady(rng: Rng, scene: np.ndarray) -> Exposure:
    """A stack whose planes differ by more than their noise, so that neighbours mostly mislead."""
    kind, count = rng.random(), len(scene)
    scene = scene[[count // 2] * count] if rng.random() < 0.5 else scene
    if kind < 0.25:  # single molecules, which blink
        grid, ground = Grid(scene.shape[1]), scene * log_uniform(rng, 0.01, 0.5) + rng.random() / 5
        sites = [specimens.spots(rng, grid, 0.001)[0] for _ in range(rng.integers(2, 12))]
        is_on = rng.random((count, len(sites))) < rng.uniform(0.1, 0.5)
        lit = blurred(np.tensordot(is_on, sites, 1), log_uniform(rng, 0.9, 2))
        scene = ground + lit / (lit.max() + 1e-9) * 2
    elif kind < 0.42:
        scene = drifted(rng, scene, log_uniform(rng, 0.5, 6))
    elif kind < 0.7:
        widths = np.abs(np.arange(count) - rng.normal(count // 2, 2)) * log_uniform(rng, 0.4, 3)
        scene = np.stack([*map(blurred, scene, widths)])
    elif kind < 0.82:
        scene = np.stack([*map(dihedral.turned, scene, rng.permutation(max(count, 8)) % 8)])
    else:
        gains = np.exp(np.arange(count) * rng.normal(0, 0.6) + rng.normal(0, rng.random(), count))
        scene = scene * (gains / gains[count // 2]).clip(0, 30).astype("f")[:, None, None]
    return sensors.photons(rng, scene, peak=log_uniform(rng, 3, 300))


def _with_beads(rng: Rng, scene: np.ndarray) -> Exposure:
    """A few things that are far brighter than the specimen beside them."""
    beads = specimens.spots(rng, Grid(scene.shape[1], len(scene)), 0.001)
    beads = blurred(beads, log_uniform(rng, 0.8, 3))
    scene = scene + beads / (beads.max() + 1e-9) * log_uniform(rng, 4, 300)
    return sensors.photons(rng, scene, peak=log_uniform(rng, 5, 300))


# A scene, a sensor, their share of all exposures, and the share of those that are stacks.
MIX: tuple[tuple[Scene, Callable[[Rng, np.ndarray], Exposure], float, float], ...] = (
    (specimens.specimen, sensors.photons, 0.12, 0.4),
    (specimens.specimen, _widefield, 0.06, 1),
    (specimens.specimen, sensors.mosaic, 0.07, 0.1),
    (_even, sensors.mosaic, 0.02, 0.1),
    (_lattice, _any_light, 0.035, 0.1),
    (_lattice, sensors.camera, 0.01, 0),
    (specimens.specimen, _dim, 0.105, 0.9),
    (_clouds, sensors.photons, 0.03, 0.6),
    (_clouds, _dim, 0.025, 1),
    (_clouds, sensors.white, 0.01, 0.3),
    (_even, sensors.photons, 0.03, 0.2),
    (specimens.specimen, _crowded, 0.025, 0.15),
    (specimens.specimen, _unsteady, 0.095, 1),
    (_tissue, _unsteady, 0.01, 1),
    (specimens.specimen, _dim_spots, 0.025, 0.3),
    (specimens.specimen, _well_lit, 0.04, 0.4),
    (specimens.specimen, _with_beads, 0.03, 0.2),
    (specimens.specimen, sensors.white, 0.02, 0.4),
    (specimens.specimen, sensors.deconvolved, 0.04, 0),
    (specimens.specimen, sensors.clean, 0.005, 0),
    (_tissue, sensors.photons, 0.025, 0.2),
    (_tissue, sensors.white, 0.025, 0.2),
    (_tissue, sensors.clean, 0.01, 0),
    (_photographed, sensors.photons, 0.02, 0.2),
    (_photographed, sensors.white, 0.045, 0.03),
    (_photographed, sensors.camera, 0.025, 0.03),
    (_photographed, sensors.clean, 0.025, 0),
    (_drawing, sensors.clean, 0.02, 0.1),
)


def _interrupted(rng: Rng, scene: np.ndarray) -> np.ndarray:
    """Planes that bleach, flicker or show something else, so that neighbours cannot be trusted."""
    kind, count = rng.random(), len(scene)
    is_other = np.arange(count) > rng.integers(count - 1)
    is_other = (is_other if rng.random() < 0.5 else rng.random(count) < 0.6)[:, None, None]
    if kind < 0.15:
        steps = rng.normal(0, log_uniform(rng, 0.01, 0.5), rng.choice([1, count])) * np.ones(count)
        gains = np.exp(steps.cumsum() - steps.cumsum().max())
        return scene * gains.astype("f")[:, None, None]
    if kind < 0.22:
        return np.where(is_other, scene * log_uniform(rng, 0.01, 0.8), scene)
    if kind < 0.36:
        symmetries = rng.integers(8, size=count if rng.random() < 0.6 else 1) * np.ones(count, int)
        others = np.stack([*map(dihedral.turned, scene, symmetries)])
        return np.where(is_other, others, scene)
    return scene


def _padded(rng: Rng, exposure: Exposure) -> Exposure:
    """With a constant region, as registration, deskewing, a mask or saturation leaves."""
    noisy, truth = exposure
    grid = Grid(noisy.shape[1], len(noisy), log_uniform(rng, 0.01, 3))
    if rng.random() < 0.5:
        distances = random_field(rng, grid, log_uniform(rng, 10, 80))
    else:
        angle = rng.uniform(0, 2 * np.pi) if rng.random() < 0.4 else rng.integers(4) * np.pi / 2
        planes, rows, columns = np.ogrid[: grid.planes, : grid.side, : grid.side]
        distances = rows * np.sin(angle) + columns * np.cos(angle) + planes * grid.spacing
    is_padding = distances > np.quantile(distances[len(noisy) // 2], rng.uniform(0.55, 0.99))
    jump = float(np.std(noisy - truth)) * log_uniform(rng, 1, 1000) * (rng.random() < 0.8)
    level = min(noisy.min(), 0) - jump if rng.random() < 0.8 else noisy.max() + jump
    return np.where(is_padding, level, noisy), np.where(is_padding, level, truth)


def _specked(rng: Rng, exposure: Exposure) -> Exposure:
    """With a saturated speck, which is too small to count as padding."""
    noisy, truth = exposure
    place = rng.integers(noisy.shape[1], size=(2, 1, 1))
    is_speck = np.hypot(*(np.indices(noisy.shape[1:]) - place)) < rng.uniform(1.5, 4)
    level = noisy.max() + np.std(noisy - truth) * log_uniform(rng, 300, 20_000)
    return np.where(is_speck, level, noisy), np.where(is_speck, level, truth)


def _mirrored(rng: Rng, exposure: Exposure) -> Exposure:
    """A smaller frame, mirrored as inference mirrors the edges of an image."""
    side = exposure[0].shape[1]
    height, width = (min(int(log_uniform(rng, 6, 2 * side)), side) for _ in range(2))
    spare = (0, 0), (0, side - height), (0, side - width)
    noisy, truth = (np.pad(x[:, :height, :width], spare, "symmetric") for x in exposure)
    return noisy, truth


def random_exposure(rng: Rng, photograph: np.ndarray, context: int = 0) -> Exposure:
    """A noisy window of 2 · `context` + 1 planes, or a lone frame; and its middle plane's truth.

    The scene is the square photograph, in [0, 1], or a specimen of its size.
    """
    draw, sensor, _, stacks = MIX[rng.choice(len(MIX), p=[share for _, _, share, _ in MIX])]
    planes, plane = 1, 0
    if context and rng.random() < stacks:
        planes, plane = 2 * context + 1, context
        if rng.random() < 0.4:  # near an end, where a window holds some planes twice
            planes = int(rng.integers(2, planes))
            plane = int(rng.integers(planes) * (rng.random() < 0.7))
    scene = draw(rng, Grid(len(photograph), planes, log_uniform(rng, 0.05, 8)), photograph)
    exposure = sensor(rng, _interrupted(rng, scene) if planes > 1 else scene)
    exposure = _padded(rng, exposure) if rng.random() < 0.06 else exposure
    exposure = _specked(rng, exposure) if rng.random() < 0.02 else exposure
    noisy, truth = _mirrored(rng, exposure) if rng.random() < 0.05 else exposure
    window = slices.window((planes,), (plane,), 0 if planes > 1 else None, context)
    return noisy[window].astype(np.float32), truth[plane].astype(np.float32)
