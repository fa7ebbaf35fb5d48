"""Accelerated Richardson-Lucy deconvolution of one tile, as a pure function."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # which loads a submodule only when it is used
from jax import Array, lax
from jax.image import resize
from jax.numpy.fft import fft, ifft

from deepcam_jax.model.operations import beside

BEYOND = 4  # slices at an end that is not mirrored, which take the light of what lies outside
_FAINTEST = 0.02  # detail that is the specimen's, in deviations of the shot noise
_MOST_MISFIT = 24


def transfer_of(psf: np.ndarray, shape: tuple[int, ...]) -> Array:
    """A PSF's spectrum as [Y, X, Z], for a (Z, Y, X) volume that is padded to twice its depth."""
    psf = psf[abs(np.arange(len(psf)) - len(psf) // 2) < shape[0]].transpose(1, 2, 0)
    whole = np.zeros(sides := (*shape[1:], 2 * shape[0]), np.float32)
    places = ((np.arange(n) - n // 2) % side for n, side in zip(psf.shape, sides, strict=True))
    np.add.at(whole, np.ix_(*places), psf / psf.sum())
    return jnp.asarray(scipy.fft.rfftn(whole, axes=(2, 0, 1)))


def _filtered(volume: Array, transfer: Array, along_z: Callable[[Array, Array], Array]) -> Array:
    """Applies `along_z(lines, response)` in Fourier space. A plane or a row stays in the cache."""

    def one_row(row: int, spectra: Array) -> Array:
        return spectra.at[:, row].set(along_z(spectra[:, row].T, transfer[row]).T[: len(volume)])

    spectra = lax.fori_loop(0, len(transfer), one_row, lax.map(jnp.fft.rfft2, volume))
    return lax.map(lambda plane: jnp.fft.irfft2(plane, volume.shape[1:]), spectra)


def blurred(volume: Array, transfer: Array, mirror: float) -> Array:
    """Convolution that wraps in Y and X. Beyond the ends of Z is nothing, or a mirror image."""
    return _filtered(volume, transfer, lambda x, h: ifft(fft(jnp.c_[x, mirror * x[:, ::-1]]) * h))


def back_projected(volume: Array, transfer: Array, mirror: float, gain: Any = 1) -> Array:
    """The adjoint of `blurred`. A `gain` makes it Wiener's filter, and lifts weak detail."""

    def along_z(lines: Array, h: Array) -> Array:
        wiener = h.conj() * (gain / (1 + (gain - 1) * (h.real**2 + h.imag**2)))
        return (spread := ifft(fft(lines, h.shape[1]) * wiener)) + mirror * spread[:, ::-1]

    return _filtered(volume, transfer, along_z)


def _median_along_z(values: Array) -> Array:
    before, after = beside(values, 0)
    return values.clip(jnp.minimum(before, after), jnp.maximum(before, after))


def _start(counts: Array, strength: Array) -> Array:
    """The light, moved along Z towards the slices that have more detail.

    A widefield microscope cannot tell the depth of an even layer, so no iteration would move it.
    Detail that stands far out draws nearly all the light, or else a sheet would become lace.
    """
    detail = lit = jnp.maximum(counts, _median_along_z(counts))  # even behind a closed shutter
    for axis in (1, 2):  # both, so that a straight border is no detail
        detail = jnp.subtract(*beside(detail, axis))
    coarse = len(lit), lit.shape[1] // 28 + 1, lit.shape[2] // 28 + 1
    energy = resize(jnp.log(detail**2 / lit + _FAINTEST**2), coarse, "linear")  # spots count little
    energy = (2 * energy + sum(beside(energy, 0))) / 4  # or its noise would leave stripes
    excess = energy - jnp.quantile(energy, 0.25, axis=0)
    shares = jnp.exp(strength * (0.3 * excess + (excess - 2.8).clip(0)))
    return lit * resize(shares / shares.mean(axis=0), lit.shape, "linear")


def _lamp(ratios: Array, passed: Array) -> Array:
    """The flicker and the bleaching in each slice's light, as a ratio to what was expected.

    No blur explains a slice that stands out, and a widefield one has `passed` no change along Z.
    """
    steady = _median_along_z(ratios)
    lamp = ratios / (steady + sum(beside(steady, 0))) ** passed
    return lamp / jnp.median(lamp)


@jax.jit
def richardson_lucy(counts: Array, transfer: Array, mirror: float, iterations: int) -> Array:
    """Richardson (1972) and Lucy (1974), with a Wiener back projector (Guo et al., 2020).

    Each step is x ← x · (1 + B(y / H x - 1)), where the plain method has B = Hᵀ. With that and
    Nesterov's momentum, n steps do the work of about n⁴ / 54 plain ones. The misfit is clipped
    ever more tightly, as in Huber's loss, or what no blur explains would be amplified without end.
    """
    below = counts.clip(None, 0)  # noise, which is put back so that the light is kept
    counts = jnp.maximum(counts, floor := 1e-6 * counts.max() + 1e-30)
    gain = jnp.maximum(iterations / 3, 1) ** 2  # a larger one would overshoot
    passed = mirror * abs(transfer[0, 0, :3][-1])
    beyond = (transfer.shape[2] // 2 - len(counts)) // 2
    padded = functools.partial(jnp.pad, pad_width=[(beyond, beyond), (0, 0), (0, 0)])
    seen = slice(beyond, beyond + len(counts))

    def step(index: int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        previous, current = pair
        ahead = current * (1 + index / (index + 2) * (jnp.clip(current / previous, 0.5, 2) - 1))
        expected = blurred(ahead, transfer, mirror)[seen].clip(floor)
        lamp = _lamp(counts.mean((1, 2)) / expected.mean((1, 2)), passed)[:, None, None]
        most = _MOST_MISFIT / gain / (index + 1)
        misfit = jnp.clip(counts / (expected * lamp) - 1, -most, most)
        share = back_projected(padded(misfit), transfer, mirror, gain).clip(-1, 1)
        return current, (ahead * jnp.where(share > 0, 1 + share, 1 / (1 - share))).clip(floor)

    start = _start(counts, (1 - passed) * jnp.minimum(iterations / 10, 1))
    even = start.min(axis=(1, 2), keepdims=True)  # no iteration would bring it back from outside
    outside = padded(start - even, mode="edge") - padded(start - even)
    start = (padded(start) + outside / 4).clip(floor)  # dim, so that it grows only if it is needed
    profile = blurred(start.mean(axis=(1, 2), keepdims=True), transfer[:1, :1], mirror)
    start *= counts.mean() / profile[seen].mean()  # since some light falls beyond the ends
    sharp = lax.fori_loop(0, iterations, step, (start, start))[1][seen]
    # A plain step keeps the light.
    ratios = counts / blurred(padded(sharp), transfer, mirror)[seen].clip(floor)
    return sharp * back_projected(padded(ratios), transfer, mirror)[seen].clip(0) + below
