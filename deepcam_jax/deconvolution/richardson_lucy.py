"""Accelerated Richardson-Lucy deconvolution of one tile, as a pure function."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # which loads a submodule only when it is used
from jax import Array, lax

from deepcam_jax.model.local import Despeckle, is_constant
from deepcam_jax.model.operations import beside, box_mean

_MOST_ITERATIONS, _MOST_MISFIT = 25, 16
_CONTRAST_OF_NOISE = 1.7  # in its deviations, after the blur and between the quantiles below


def _bases(depth: int, places: np.ndarray) -> np.ndarray:
    """[2, depth, places]: the cosines and the sines of a DCT, at these places along Z."""
    phases = np.pi * np.outer(np.arange(depth), places) / depth
    return np.stack([np.cos(phases), np.sin(phases)]).astype(np.float32)


def transfer_of(psf: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The transfer function of a PSF's even part along Z, and of its odd part if it has one."""
    z, y, x = (np.arange(side) - side // 2 for side in psf.shape)
    planes = np.zeros((len(psf), *shape[1:]), np.float32)
    np.add.at(planes, np.ix_(z - z[0], y % shape[1], x % shape[2]), psf)
    is_even = len(psf) % 2 and np.allclose(psf, psf[::-1], atol=1e-4 * psf.max())
    return scipy.fft.rfft2(np.tensordot(_bases(shape[0], z)[: 1 if is_even else 2], planes, 1))


def blurred(volume: Array, transfer: Array) -> Array:
    """Convolution of a (Z, Y, X) volume that wraps around in Y and X, and is mirrored in Z.

    A widefield PSF is as deep as the stack. A cosine transform mirrors it without padding.
    """
    bases = _bases(depth := len(volume), np.arange(depth) + 0.5)[: len(transfer)]
    analysis = bases[0] / np.sum(bases[0] ** 2, axis=1, keepdims=True)
    planes = jnp.tensordot(analysis, volume, 1, precision="highest")
    # A plane at a time stays in the cache.
    pairs, size = (planes, jnp.swapaxes(transfer, 0, 1)), volume.shape[1:]
    parts = lax.map(lambda pair: jnp.fft.irfft2(jnp.fft.rfft2(pair[0]) * pair[1], size), pairs)
    return jnp.tensordot(bases, parts, ((1, 0), (0, 1)), precision="highest")


def _median_along_z(values: Array) -> Array:
    before, after = beside(values, 0)
    return values.clip(jnp.minimum(before, after), jnp.maximum(before, after))


def _start(counts: Array, strength: Array) -> Array:
    """The light, moved along Z to where detail is in focus. Or a flat cell would come out as lace.

    A widefield microscope cannot tell the depth of an even layer, so no iteration would move it.
    """
    planes = _median_along_z(counts)[..., None]
    detail = box_mean((planes - box_mean(planes, 27)) ** 2, 27)[..., 0]
    shares = (detail / (detail.mean(axis=0) + 1e-30) + 0.2) ** strength
    return counts * shares / shares.mean(axis=0)


def _lamp(ratios: Array, unseen: Array) -> Array:
    """The flicker and the bleaching in each slice's light, as a ratio to what was expected.

    No blur explains a slice that stands out, and a widefield one passes no slope along Z either.
    """
    steady = _median_along_z(ratios)
    flicker = 3 * ratios / (steady + sum(beside(steady, 0)))
    z = np.arange(len(ratios)) - len(ratios) / 2 + 0.5
    slope = unseen * jnp.sum(z * jnp.log(steady)) / (z @ z + 100)  # a few slices bleach little
    return flicker / flicker.clip(0.997, 1.003) * jnp.exp(slope * z)  # less may be the specimen


@jax.jit
def richardson_lucy(counts: Array, transfer: Array, iterations: int) -> Array:
    """Richardson (1972) and Lucy (1974), with a Wiener back projector (Guo et al., 2020).

    Each step is x ← x · (1 + B(y / H x - 1)), where the plain method has B = Hᵀ. With that and
    Nesterov's momentum, n steps do the work of about n⁴ / 128 plain ones. The misfit is clipped
    ever more tightly, as in Huber's loss, or what no blur explains would be amplified without end.
    """
    below = counts.clip(None, 0)  # noise, which is put back so that the light is kept
    counts = jnp.maximum(counts, floor := 1e-6 * counts.max() + 1e-30)
    gain = jnp.maximum(iterations / 4, 1) ** 2  # on weak detail; a larger one would overshoot
    wiener = transfer * gain / (1 + (gain - 1) * jnp.sum(jnp.abs(transfer) ** 2, axis=0))
    unseen = (1 - abs(transfer[0, :2, 0, 0][-1])) ** 2  # of a slope along Z: none in a confocal

    def back(misfit: Array, projector: Array) -> Array:
        return jax.vjp(lambda x: blurred(x, projector), counts)[1](misfit)[0]

    def step(index: int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        previous, current = pair
        ahead = current * (1 + index / (index + 3) * (jnp.clip(current / previous, 0.5, 2) - 1))
        expected, most = blurred(ahead, transfer).clip(floor), _MOST_MISFIT / gain / (index + 1)
        lamp = _lamp(counts.mean((1, 2)) / expected.mean((1, 2)), unseen)[:, None, None]
        share = back(jnp.clip(counts / (expected * lamp) - 1, -most, most), wiener).clip(-1, 1)
        return current, (ahead * jnp.where(share > 0, 1 + share, 1 / (1 - share))).clip(floor)

    start = _start(counts, unseen * iterations / _MOST_ITERATIONS)
    sharp = lax.fori_loop(0, iterations, step, (start, start))[1]
    # A plain step restores the total light.
    return sharp * back(counts / blurred(sharp, transfer).clip(floor), transfer).clip(0) + below


def settings_for(planes: list[np.ndarray], psf: np.ndarray) -> tuple[float, int]:
    """The camera's offset and the number of iterations, from some planes' Poisson-Gaussian noise.

    Its variance is a line in the brightness, which reaches zero at the offset. More light bears
    more iterations, a wider blur needs more, and noise alone gets none. The rule for those was
    fitted to simulated frames and volumes, both widefield and confocal.
    """
    values = Despeckle().prepare(np.stack(planes)[..., None].astype(float))
    levels, finest, padding = box_mean(box_mean(values, 3), 3), values, is_constant(values)
    for axis in (1, 2):  # optics pass none of the finest detail, so it is noise alone
        finest = (sum(beside(finest, axis)) - 2 * finest) / 6**0.5
    is_ray = abs(finest) > 0.3 * (levels - np.median(levels)) + 10 * np.mean(abs(finest))
    is_data = box_mean(padding + is_ray, 9) == 0
    if is_data.mean() > 0.05:  # or else the constant parts are the dark ground of a clean picture
        levels, finest = levels[is_data], finest[is_data]
    low, middle, high = np.quantile(levels, [1e-3, 0.5, 1 - 1e-4])
    if high == low:
        return float(levels.min()), 0
    slope, at_low = np.polyfit((levels.ravel() - low) / (high - low), finest.ravel() ** 2, 1)
    below = min(max(at_low, 0) / max(slope, 1e-30) * (high - low), 4 * (middle - low))
    noise = max(at_low + slope, finest.var(), 1e-6 * (high - low) ** 2) ** 0.5
    peak_snr = np.clip((high - low) / noise - _CONTRAST_OF_NOISE, 0, 50)
    sigmas = [float(side > 1) for side in psf.shape]
    smooth = scipy.ndimage.gaussian_filter(np.pad(psf, [(4 * int(x),) * 2 for x in sigmas]), sigmas)
    damping = (4 * np.pi) ** (-sum(sigmas) / 4) / np.linalg.norm(smooth)  # of fine detail, by blur
    iterations = round(3.2 * damping**0.5 * peak_snr**0.15)
    least = 0 if low >= 0 else -np.inf  # counts stay counts, even if too much was subtracted
    return float(max(low - below, least)), min(iterations, _MOST_ITERATIONS)
