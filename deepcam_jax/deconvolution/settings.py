"""What Richardson-Lucy needs to know of a channel, worked out from its noise and its PSF."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy  # which loads a submodule only when it is used

from deepcam_jax._parallel import host_map
from deepcam_jax.deconvolution.richardson_lucy import BEYOND
from deepcam_jax.formats.picture import Picture
from deepcam_jax.images import holes, regions
from deepcam_jax.inference.measuring import sample_of
from deepcam_jax.model.local import Despeckle, is_constant
from deepcam_jax.model.operations import beside, box_mean

_MOST_ITERATIONS, _MOST_SEARCHED, _REACH = 22, 2**27, 64
_CONTRAST_OF_NOISE = 1.7  # in its deviations, after the blur and between the quantiles below


class Settings(NamedTuple):
    psf: np.ndarray  # as much of its depth as is used
    mirror: bool  # whether the ends of Z are mirrored, and not open
    offset: float  # the camera's, so that (value - offset) / gain counts photons
    gain: float
    iterations: int


def _peaks(plane: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    """Each channel's brightest value, hot pixels and holes aside, and the piece around it."""
    eroded = np.minimum(np.minimum(*beside(plane, 0)), beside(plane, 1)[0])
    for channel, values in enumerate(np.nan_to_num(eroded, posinf=0).transpose(2, 0, 1)):
        place = np.unravel_index(values.argmax(), values.shape)
        rows, columns = (slice(max(x - _REACH, 0), x + _REACH) for x in place)
        yield values[place], plane[rows, columns, channel, None].copy()


def samples_of(picture: Picture) -> Iterator[list[np.ndarray]]:
    """For each channel, a few planes; and its brightest piece, since those may all be empty."""
    image, sample = picture.image, sample_of(picture)
    blocks = [*regions.blocks(regions.grid(image, image.size[0]))]
    count = math.ceil(len(blocks) * _MOST_SEARCHED / math.prod(image.pixels.shape))
    chosen = np.random.default_rng(0).permutation(len(blocks))[:count]
    best = [(-np.inf, sample[0])] * len(image.data_roles)
    for plane in (x for i in chosen for x in regions.read(image, blocks[i]).planes()):
        best = [max(pair, key=lambda x: x[0]) for pair in zip(best, _peaks(plane), strict=False)]
    for c, (_, piece) in enumerate(best):
        piece = holes.filled(piece, holes.find(piece, picture.no_data, image.roles[c : c + 1]))
        yield [piece[..., 0], *(x[..., c] for x in sample)]


def _levels_and_noise(plane: np.ndarray) -> np.ndarray:
    """Each pixel's local mean, its finest detail, and whether it lies near padding or a ray."""
    values = Despeckle().prepare(plane[None, ..., None].astype("f"))
    levels, finest = box_mean(box_mean(values, 3), 3), values
    for axis in (1, 2):  # optics pass none of the finest detail, so it is noise alone
        finest = (sum(beside(finest, axis)) - 2 * finest) / 6**0.5
    is_ray = abs(finest) > 0.3 * (levels - np.median(levels)).clip(0) + 10 * np.mean(abs(finest))
    return np.reshape([levels, finest, box_mean(is_constant(values) + is_ray, 9)], (3, -1))


def camera_of(planes: list[np.ndarray]) -> tuple[float, float, float]:
    """The offset, the gain and the peak signal-to-noise ratio, from Poisson-Gaussian noise.

    Its variance is a line in the brightness, which reaches zero at the offset.
    """
    pieces = [*host_map(_levels_and_noise, planes)]
    if np.mean(np.hstack(pieces)[2] == 0) > 0.05:  # or what is constant is a clean picture's ground
        pieces = [x[:, x[2] == 0] for x in pieces]
    levels, finest, _ = np.hstack(pieces)
    low, middle = np.quantile(levels, [1e-3, 0.5])
    high = max(np.quantile(x[0], 1 - 1e-3) for x in pieces if x.size)
    if high <= low:
        return float(levels.min()), 1, 0
    heights, energies = (levels - low) / (high - low), finest.astype(float) ** 2
    slope, at_low = np.polyfit(heights.astype(float), energies, 1)
    below = min(max(at_low, 0) / max(slope, 1e-30) * (high - low), 4 * (middle - low))
    noise = max(at_low + slope, energies.mean(), 1e-6 * (high - low) ** 2) ** 0.5
    offset = max(low - below, 0 if low >= 0 else -np.inf)  # counts stay counts, even if clipped
    peak_snr = np.clip((high - low) / noise - _CONTRAST_OF_NOISE, 0, 50)
    return float(offset), float(noise**2 / (high - offset)), float(peak_snr)


def _damping(psf: np.ndarray) -> float:
    """How many times fainter the blur makes fine detail."""
    sigmas = [float(side > 1) for side in psf.shape]
    smooth = scipy.ndimage.gaussian_filter(np.pad(psf, [(4 * int(x),) * 2 for x in sigmas]), sigmas)
    return float((4 * np.pi) ** (-sum(sigmas) / 4) / np.linalg.norm(smooth))


def settings_for(planes: list[np.ndarray], psf: np.ndarray, depth: int) -> Settings:
    """From some planes of a stack of this depth.

    If each slice's haze reaches all the others, the stack holds the whole of it. Otherwise mirror
    images stand in for the rest, and for more specimen, and a deeper PSF would overdo that.
    More light bears more iterations, a wider blur needs more, and noise alone gets none. That rule
    was fitted to simulated frames and volumes, both widefield and confocal.
    """
    z, light = np.arange(len(psf)) - len(psf) // 2, psf.sum(axis=(1, 2))
    slope = np.average(np.cos(np.pi * z / depth), weights=light * (abs(z) < depth))  # that passes
    mirror = bool(abs(slope) > 0.15)
    psf = psf[abs(z) < (depth // 2 + 1 if mirror else depth + BEYOND)]
    psf, (offset, gain, peak_snr) = psf / psf.sum(), camera_of(planes)
    iterations = round(2.4 * _damping(psf) ** 0.5 * peak_snr**0.18)
    return Settings(psf, mirror, offset, gain, min(iterations, _MOST_ITERATIONS))
