"""The default denoiser on ordinary scenes that are easy to get wrong. Needs no data.

The scenes are drawn here with SciPy, and share nothing with the simulator that the model learned
from. Each case gives one figure for a seed, and the tests hold that figure to the case's bound.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from skimage import data, draw, restoration

import deepcam_jax
from experiments import harness

Rng = np.random.Generator
SIDE, GAIN, OFFSET, READ_NOISE = 192, 2, 100, 2
_SIGMAS = (0.4, 0.5, 0.7, 1, 1.4, 2, 3)


class Case(NamedTuple):
    measure: Callable[[Rng], float]
    least: float  # the figure that is right, or better

    @property
    def title(self) -> str:
        return str(self.measure.__doc__)


CASES: dict[str, Case] = {}


def _at_least(least: float) -> Callable[[Callable[[Rng], float]], None]:
    return lambda measure: CASES.update({measure.__name__[1:]: Case(measure, least)})


def field(rng: Rng, sigma: float | tuple[float, ...], *shape: int) -> np.ndarray:
    smooth = ndimage.gaussian_filter(rng.normal(size=shape or (SIDE, SIDE)), sigma, mode="wrap")
    return smooth / smooth.std()


def cells(rng: Rng, *shape: int) -> np.ndarray:
    """Grainy bodies on a dim ground, from about 0.1 to 1."""
    bodies = 0.5 + 0.5 * np.tanh(3 * field(rng, 8, *shape))
    return 0.1 + 0.5 * bodies * np.exp(0.3 * field(rng, 1.8, *shape))


def filaments(rng: Rng, sigma: float, count: int = 60) -> np.ndarray:
    lines = np.zeros((SIDE, SIDE))
    for ends in rng.integers(SIDE, size=(count, 4)):
        rows, columns, shares = draw.line_aa(*ends)
        lines[rows, columns] += shares * rng.uniform(0.3, 1)
    scene = ndimage.gaussian_filter(lines, sigma)
    return scene / scene.max()


def spots(places: np.ndarray, sigma: float, side: int = SIDE) -> np.ndarray:
    """Gaussians with a peak of 1, at [count, 2] places."""
    rows, columns = np.exp(-((np.arange(side) - places.T[..., None]) ** 2) / (2 * sigma**2))
    return rows.T @ columns


def _lattice(rng: Rng) -> np.ndarray:
    return np.mgrid[24:180:24, 24:180:24].reshape(2, -1).T + rng.uniform(-0.5, 0.5, (49, 2))


def exposed(rng: Rng, photons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A camera's counts, and their truth."""
    counts = OFFSET + GAIN * rng.poisson(photons) + rng.normal(0, READ_NOISE, photons.shape)
    return counts.round().clip(0, 65535).astype(np.uint16), OFFSET + GAIN * photons


def restored(noisy: np.ndarray, axes: str | None = None) -> np.ndarray:
    return deepcam_jax.restore(noisy, axes=axes or "ZYX"[-noisy.ndim :], dtype="float32")


def decibels(
    output: np.ndarray, rival: np.ndarray, truth: np.ndarray, where: object = ...
) -> float:
    """How much nearer to the truth an output is than its rival."""
    theirs, ours = (np.mean(np.square((x - truth)[where])) for x in (rival, output))
    return float(10 * np.log10((theirs + 1e-12) / (ours + 1e-12)))


def best_blur(noisy: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The Gaussian blur that is nearest to the truth, with its own width along a stack."""
    depths = [(sigma,) for sigma in (0, *_SIGMAS)] if noisy.ndim == 3 else [()]
    widths = [(*depth, sigma, sigma) for depth in depths for sigma in _SIGMAS]
    blurs = (ndimage.gaussian_filter(noisy.astype("f"), width) for width in widths)
    return min(blurs, key=lambda blur: np.square(blur - truth).sum())


def _gain(noisy: np.ndarray, truth: np.ndarray) -> float:
    return decibels(restored(noisy), noisy, truth)


def _over_blur(noisy: np.ndarray, truth: np.ndarray) -> float:
    return decibels(restored(noisy), best_blur(noisy, truth), truth)


def _over_blur_and_tv(noisy: np.ndarray, truth: np.ndarray) -> float:
    weights = np.std(noisy - truth) * np.array([0.2, 0.35, 0.5, 0.7, 1, 1.5])
    rivals = [restoration.denoise_tv_chambolle(noisy.astype(float), x) for x in weights]
    output = restored(noisy)
    return min(decibels(output, x, truth) for x in (best_blur(noisy, truth), *rivals))


def _light_kept(output: np.ndarray, ground: float, light: np.ndarray) -> float:
    near = light > 0.01 * light.max()
    return float(100 * (output - ground)[near].sum() / (GAIN * light[near].sum()))


@_at_least(0)
def _thin_filaments(rng: Rng) -> float:
    """thin filaments at 1,000 photons: dB over the input"""
    return _gain(*exposed(rng, 5 + 1000 * filaments(rng, 0.7)))


@_at_least(6)
def _well_lit_cells(rng: Rng) -> float:
    """cells at 800 photons on a dark ground: dB over the input"""
    bodies = ndimage.gaussian_filter(field(rng, 4).clip(0.3, 2) - 0.3, 1)
    return _gain(*exposed(rng, 1 + 800 * bodies / bodies.max()))


def _beside_plain(
    rng: Rng, disturb: Callable[[np.ndarray], np.ndarray], where: np.ndarray
) -> float:
    plain, truth = exposed(rng, 15 * cells(rng))
    return decibels(restored(disturb(plain)), restored(plain), truth, where)


_DISTANCES = np.hypot(*(np.indices((SIDE, SIDE)) - 24))


@_at_least(-0.3)
def _bright_bead(rng: Rng) -> float:
    """48 pixels or more from a bead of 20,000 photons: dB beside the plain frame"""
    bead = GAIN * rng.poisson(20_000 * spots(np.array([[24, 24]]), 1.5))
    return _beside_plain(rng, lambda x: x + bead.astype(x.dtype), _DISTANCES >= 48)


@_at_least(-0.3)
def _saturated_speck(rng: Rng) -> float:
    """the same, from a saturated speck"""
    speck = rng.uniform(2, 5) > _DISTANCES
    return _beside_plain(rng, lambda x: np.where(speck, 65535, x), _DISTANCES >= 48)


def _padded(rng: Rng, is_inside: np.ndarray, value: float) -> float:
    plain, truth = exposed(rng, 15 * cells(rng))
    padded = np.where(is_inside, plain + 900.0, value)
    output = restored(padded)
    if not np.array_equal(output[~is_inside], padded[~is_inside], equal_nan=True):
        return -np.inf
    return decibels(
        output - 900, restored(plain), truth, ndimage.distance_transform_edt(is_inside) > 4
    )


@_at_least(-0.7)
def _zero_border(rng: Rng) -> float:
    """from 4 pixels inside a zero border, which stays: dB beside the plain frame"""
    return _padded(rng, np.pad(np.ones((SIDE - 40,) * 2, bool), 20), 0)


@_at_least(-0.7)
def _thin_border(rng: Rng) -> float:
    """the same, for a border of one or two pixels, as registration leaves"""
    return _padded(rng, np.pad(np.ones((SIDE - 2, SIDE - 1), bool), [(2, 0), (0, 1)]), 0)


@_at_least(-0.7)
def _holes(rng: Rng) -> float:
    """the same, inside a disc with NaN around it"""
    return _padded(rng, np.hypot(*(np.indices((SIDE, SIDE)) - 96)) < 60, np.nan)


@_at_least(-0.7)
def _deskewed(rng: Rng) -> float:
    """the same, in a deskewed stack"""
    plain, truth = exposed(rng, 15 * cells(rng, 6, 96, 128))
    columns = np.arange(128) - 10 * np.arange(6)[:, None, None] + np.zeros((96, 1))
    output = restored(padded := np.where((columns >= 0) & (columns < 64), plain, 0))
    if output[padded == 0].any():
        return -np.inf
    return decibels(output, restored(plain, "PYX"), truth, (columns >= 4) & (columns < 60))


@_at_least(-2)
def _hot_pixels(rng: Rng) -> float:
    """between 2% hot pixels: dB beside the plain frame"""
    is_hot = rng.random((SIDE, SIDE)) < 0.02
    heights = is_hot * rng.uniform(500, 2000, is_hot.shape)
    return _beside_plain(rng, lambda x: x + heights, ~is_hot)


@_at_least(80)
def _dim_spots(rng: Rng) -> float:
    """spots of 150 photons, beside beads of 4,500: % of their light"""
    places, is_bead = _lattice(rng), rng.random(49) < 0.3
    dim, beads = (150 / (2 * np.pi * 1.3**2) * spots(places[x], 1.3) for x in (~is_bead, is_bead))
    return _light_kept(restored(exposed(rng, 10 + dim + 30 * beads)[0]), OFFSET + GAIN * 10, dim)


def _sharp(rng: Rng, sigma: float) -> float:
    light = 500 * spots(_lattice(rng).round(), sigma)
    return _light_kept(restored(exposed(rng, 10 + light)[0]), OFFSET + GAIN * 10, light)


@_at_least(90)
def _sharp_spots(rng: Rng) -> float:
    """spots of σ 0.5 pixels, centred on a pixel: % of their light"""
    return _sharp(rng, 0.5)


@_at_least(0)
def _sharper_spots(rng: Rng) -> float:
    """the same at σ 0.4, where they look like hot pixels"""
    return _sharp(rng, 0.4)


def _unchanged(picture: np.ndarray) -> float:
    error = np.mean(np.square(restored(picture) - picture))
    return float(min(10 * np.log10(255**2 / (error + 1e-12)), 99))


@_at_least(40)
def _clean_drawings(rng: Rng) -> float:
    """the worst of a clean pattern, mask, outline and label image: dB against the input"""
    mask = field(rng, 4) > 0.5
    labels = ndimage.label(mask)[0]
    pattern = np.kron(rng.choice([20, 220], (48, 48)), np.ones((4, 4)))
    drawings = (
        pattern,
        255 * mask,
        255 * (mask ^ ndimage.binary_erosion(mask)),
        labels * 255 // labels.max(),
    )
    return min(_unchanged(drawing.astype(np.uint8)) for drawing in drawings)


def _section(rng: Rng) -> np.ndarray:
    top, left = rng.integers(512 - SIDE, size=2)
    return data.immunohistochemistry()[top : top + SIDE, left : left + SIDE, 1]


@_at_least(40)
def _clean_section(rng: Rng) -> float:
    """a crop of a clean stained section: dB against the input"""
    return _unchanged(_section(rng))


def _few_photons(rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    truth = 0.1 * (scene := cells(rng)) / scene.mean()
    return rng.poisson(truth).astype(np.uint8), truth


@_at_least(10)
def _few_photons_gain(rng: Rng) -> float:
    """0.1 photons a pixel, as uint8: dB over the input"""
    counts, truth = _few_photons(rng)
    return decibels(deepcam_jax.restore(counts), counts, truth)


@_at_least(99)
def _few_photons_light(rng: Rng) -> float:
    """the same: % of the light, less any excess"""
    counts, _ = _few_photons(rng)
    return float(100 - 100 * abs(deepcam_jax.restore(counts).mean() / counts.mean() - 1))


def _worst_beside_alone(noisy: np.ndarray, truth: np.ndarray, axes: str) -> float:
    together = restored(noisy, axes)
    planes = (x.reshape(-1, *noisy.shape[-2:]) for x in (together, noisy, truth))
    return min(decibels(x, restored(plane), true) for x, plane, true in zip(*planes, strict=True))


@_at_least(-0.2)
def _dark_first_slices(rng: Rng) -> float:
    """a TZYX stack whose first slices are dark: the worst slice's dB beside itself alone"""
    light = np.array([0.2, 10, 60, 150])[:, None, None]
    return _worst_beside_alone(*exposed(rng, light * cells(rng, 2, 4, 96, 96)), "TZYX")


def stacks(rng: Rng, planes: int = 7) -> dict[str, np.ndarray]:
    """Scenes whose neighbouring planes help, or mislead."""
    scene, steps = cells(rng) + filaments(rng, 1), np.arange(planes)
    sliding = functools.partial(np.roll, scene, axis=1)
    blinking = [spots(_lattice(rng)[rng.random(49) < 0.3], 1.3) + 0.1 for _ in steps]
    return {
        "still": np.stack([scene] * planes),
        "drifting": np.stack([*map(sliding, steps)]),
        "shaking": np.stack([*map(sliding, rng.integers(-6, 7, planes))]),
        "focusing": np.stack([ndimage.gaussian_filter(scene, 1.5 * abs(i - 3)) for i in steps]),
        "bleaching": scene * 0.6 ** steps[:, None, None],
        "flickering": scene * rng.uniform(0.2, 2, (planes, 1, 1)),
        "cut": np.stack([scene if i < 3 else scene.T for i in steps]),
        "unrelated": np.stack([cells(rng) + filaments(rng, 1) for _ in steps]),
        "blinking": np.stack(blinking),
    }


@_at_least(-0.2)
def _any_stack(rng: Rng) -> float:
    """nine kinds of stack, at 5 to 200 photons: the worst plane's dB beside itself alone"""
    exposures = (exposed(rng, x * 5 * 40 ** rng.random()) for x in stacks(rng).values())
    return min(_worst_beside_alone(noisy, truth, "TYX") for noisy, truth in exposures)


@_at_least(0)
def _dim_volume(rng: Rng) -> float:
    """a volume at 2 photons: dB over the best 3-D blur"""
    bodies = field(rng, (2, 4, 4), 16, 96, 96).clip(0)
    return _over_blur(*exposed(rng, 0.2 + 2 * bodies / np.quantile(bodies, 0.99)))


@_at_least(85)
def _moving_spots(rng: Rng) -> float:
    """spots that move 3 pixels a frame: % of their light"""
    starts, angles = _lattice(rng)[::3], rng.uniform(0, 2 * np.pi, 17)
    velocities = 3 * np.stack([np.sin(angles), np.cos(angles)], axis=1)
    light = 20 * np.stack([spots(starts + i * velocities, 1.5) for i in range(-4, 5)])
    return _light_kept(restored(exposed(rng, 2 + light)[0], "TYX"), OFFSET + GAIN * 2, light)


@_at_least(90)
def _flash(rng: Rng) -> float:
    """a flash of three frames and 5 deviations: % of its peak"""
    photons = np.stack([10 + 10 * cells(rng)] * 11)
    movie, truth = exposed(rng, photons)
    spot = 5 * np.std(movie - truth) * spots(_lattice(rng)[::4], 3)
    course = np.pad([0.5, 1, 0.5], 4)[:, None, None]
    added = restored(movie + course * spot, "TYX")[5] - restored(movie, "TYX")[5]
    return float(100 * np.sum(added * spot) / np.sum(spot**2))


@_at_least(0)
def _tiny_frames(rng: Rng) -> float:
    """a movie of 10x10 pixels: dB over the best blur of each frame"""
    noisy, truth = exposed(rng, 10 * np.exp(0.7 * field(rng, (3, 2, 2), 60, 10, 10)))
    blurs = [ndimage.gaussian_filter(noisy.astype("f"), (0, x, x)) for x in _SIGMAS]
    return min(decibels(restored(noisy, "TYX"), blur, truth) for blur in blurs)


@_at_least(6)
def _small_frames(rng: Rng) -> float:
    """smooth frames of 48x48 pixels with white noise: the worst of ten, in dB over the input"""
    truths = [500 * field(rng, 3, 48, 48) for _ in range(10)]
    return min(_gain(truth + rng.normal(0, 200, truth.shape), truth) for truth in truths)


@_at_least(0)
def _correlated_noise(rng: Rng) -> float:
    """noise that neighbouring pixels share, at four strengths: dB over the best blur"""
    gains = []
    for photons, sigma in ((3, 0.7), (10, 0.55), (10, 0.85), (40, 0.7)):
        noisy, truth = exposed(rng, photons * (cells(rng) + filaments(rng, 1.5)))
        shared = ndimage.gaussian_filter(noisy - truth, sigma)
        gains.append(_over_blur(truth + shared * np.std(noisy - truth) / shared.std(), truth))
    return float(np.mean(gains))


@_at_least(-0.2)
def _colour_camera(rng: Rng) -> float:
    """a dark frame from a colour camera's red pixels, clipped at black: dB over the best blur"""
    light = 1 + 12 * (cells(rng) + filaments(rng, 2)) * field(rng, 20, SIDE, SIDE).clip(0, 1)
    shots = rng.normal(rng.poisson(light[::2, ::2], (200, SIDE // 2, SIDE // 2)), 2).clip(0)
    noisy, truth = (ndimage.zoom(x, 2, order=1) for x in (shots[0], shots.mean(axis=0)))
    return _over_blur(noisy, truth)


@_at_least(2)
def _median_filtered(rng: Rng) -> float:
    """a dim frame that the camera has passed through a median filter: dB over the input"""
    truth = 100 + 20 * field(rng, 8)
    return _gain(ndimage.median_filter(rng.normal(truth, 25), 3), truth)


@_at_least(0)
def _diatom(rng: Rng) -> float:
    """a fine lattice of pores, as in a diatom, at 200 photons: dB over the input"""
    places = (np.indices((SIDE, SIDE)).T @ rng.permutation([[1, 0.3], [-0.3, 1]])).T
    pores = np.cos(2 * np.pi * places / rng.uniform(4, 7)).prod(axis=0)
    return _gain(*exposed(rng, 200 * (1 + 0.7 * pores * (field(rng, 20, SIDE, SIDE) > -0.5))))


@_at_least(50)
def _stripes(rng: Rng) -> float:
    """stripes along rows, as strong as the noise: % of their energy removed"""
    plain, truth = exposed(rng, 15 * cells(rng))
    stripes = rng.normal(0, np.std(plain - truth), (SIDE, 1))
    left = restored(plain + stripes) - restored(plain)
    return float(100 - 100 * left.mean(axis=1).var() / stripes.var())


@_at_least(0)
def _micrograph(rng: Rng) -> float:
    """texture like an electron micrograph's: dB over the best blur or total variation"""
    density = sum(field(rng, x) * x**0.3 for x in (0.8, 1.5, 4)) + 4 * np.exp(
        -25 * field(rng, 8) ** 2
    )
    truth = 130 - 10 * density
    return _over_blur_and_tv(truth + rng.normal(0, 15, truth.shape), truth)


@_at_least(0)
def _noisy_section(rng: Rng) -> float:
    """the same, for a noisy stained section"""
    truth = _section(rng).astype(float)
    return _over_blur_and_tv(truth + rng.normal(0, 12, truth.shape), truth)


@_at_least(0)
def _deconvolved(rng: Rng) -> float:
    """the same, for a frame after ten steps of Richardson-Lucy"""
    psf = spots(np.array([[5, 5]]), 1.3, side=11)
    photons = ndimage.convolve(40 * (cells(rng) + filaments(rng, 0.6)), psf := psf / psf.sum())
    noisy, truth = (
        restoration.richardson_lucy(np.pad(x, 32, "symmetric"), psf, 10, clip=False)[32:-32, 32:-32]
        for x in (rng.poisson(photons).astype(float), photons)
    )
    return _over_blur_and_tv(noisy, truth)


def main() -> None:
    seeds = range(1 if harness.SMOKE.value else 6)
    figures = {k: [x.measure(np.random.default_rng(i)) for i in seeds] for k, x in CASES.items()}
    summary = {
        k: {"title": CASES[k].title, "mean": np.mean(x), "worst": min(x)}
        for k, x in figures.items()
    }
    harness.write_result("scenes", summary)


if __name__ == "__main__":
    harness.run(main)
