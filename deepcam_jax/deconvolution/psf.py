"""Point-spread functions: worked out from the optics, or mended from a measurement."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy  # which loads a submodule only when it is used

from deepcam_jax.errors import InputError
from deepcam_jax.formats.calibration import METRES
from deepcam_jax.formats.picture import Picture
from deepcam_jax.formats.reading import read_picture
from deepcam_jax.images.image import Image

_FINER, _MOST_RADIUS, _MOST_CONFOCAL_DEPTH, _MOST_CORE = 3, 95, 52, 1000


class Optics(NamedTuple):
    """The arguments of `deconvolve` that say what the point-spread functions are."""

    psf: Any = None
    na: float | None = None
    wavelength: float | Sequence[float] | None = None
    immersion: float = 1.518
    confocal: bool = False
    voxel_size: Sequence[float] | None = None


def from_optics(
    shape: Any, voxel: Any, na: float, wavelength: float, immersion: float, confocal: bool = False
) -> np.ndarray:
    """The vectorial PSF of an ideal objective (Richards and Wolf, 1959), for unpolarised light.

    The image's (Z, Y, X) `shape` limits its size. The voxel and the wavelength are in nanometres.
    """
    if not 0 < na < immersion:
        raise InputError(f"the NA must be above 0 and under the immersion's index, {immersion:g}")
    if not 200 <= wavelength <= 2000:
        raise InputError(f"the wavelength is in nanometres, such as 520, and not {wavelength:g}")
    if absurd := [x for x in voxel[shape[0] == 1 :] if not 1 <= x <= 50_000]:
        raise InputError(f"a voxel of {absurd[0] / 1000:g} µm is no microscope's; check its unit")
    most = _MOST_CONFOCAL_DEPTH if confocal else shape[0], _MOST_RADIUS, _MOST_RADIUS
    depth, *radii = np.minimum(np.subtract(shape, 1), most)
    y, x = (np.arange(-(n * _FINER + 1), n * _FINER + 2) / _FINER for n in radii)
    distances, k = np.hypot(y[:, None] * voxel[1], x * voxel[2]), 2 * np.pi * immersion / wavelength
    r = np.linspace(0, distances.max(), 1500)
    widest = np.arcsin(na / immersion)
    phase = k * widest * np.hypot(r[-1], depth * voxel[0])  # the most that the aperture spans
    count = 100 + int(phase / 2)
    angles = (np.arange(count) + 0.5) / count * widest
    cos, sin = np.cos(angles), np.sin(angles)
    waves = np.exp(1j * k * voxel[0] * np.outer(np.arange(depth + 1), cos)) * cos**0.5 * sin
    profiles: Any = sum(
        np.abs(waves * weight @ scipy.special.jv(order, k * np.outer(sin, r))) ** 2
        for order, weight in enumerate([1 + cos, 2**0.5 * sin, 1 - cos])
    )
    pinhole = distances <= 0.61 * wavelength / na  # of one Airy unit

    def plane(profile: np.ndarray) -> np.ndarray:
        fine = np.interp(distances, r, profile)
        if confocal:  # with excitation at the same wavelength
            fine *= scipy.signal.fftconvolve(fine, pinhole, "same")
        return fine.reshape(-1, _FINER, len(x) // _FINER, _FINER).sum(axis=(1, 3))

    half = np.stack([*map(plane, profiles)])
    if not confocal:  # every slice gets all the light, so what falls outside is spread over it
        half += half[0].mean() - half.mean(axis=(1, 2), keepdims=True)
    psf = np.concatenate([half[:0:-1], half])
    return (psf / psf.sum()).astype(np.float32)


def _centred(psf: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With odd sides and its bright core in the middle, and by how much that had to be moved."""
    middle = np.array(psf.shape) // 2
    # The median passes over hot pixels, and the blur prefers a whole bead.
    smooth = scipy.ndimage.gaussian_filter(scipy.ndimage.median_filter(psf, 3, mode="wrap"), 1)
    peak = np.array(np.unravel_index(smooth.argmax(), psf.shape))
    whole = (middle - peak) * (smooth.max() > 1.05 * smooth[*middle])
    psf = np.pad(np.roll(psf, whole, (0, 1, 2)), [(0, 1 - n % 2) for n in psf.shape], "edge")
    core = _around_centre(psf > (half := psf[*middle] / 2)) * (psf - half)
    rest = (middle - scipy.ndimage.center_of_mass(core)).round(1)
    return scipy.ndimage.shift(psf, rest, mode="nearest"), whole + rest


def _around_centre(mask: np.ndarray) -> np.ndarray:
    labels = scipy.ndimage.label(mask, np.ones((3, 3, 3)))[0]
    return mask & (labels == labels[*np.array(mask.shape) // 2])


def _background_and_noise(psf: np.ndarray) -> tuple[float, float]:
    """From the rim of the focal plane. If that is not level, it is part of the PSF."""
    plane = psf[len(psf) // 2]
    if min(plane.shape) < 9:
        return 0, 0
    rim, inner = (np.r_[*plane[[i, ~i], 2:-2], *plane.T[[i, ~i], 2:-2]] for i in (0, 2))
    level, noise = np.median(rim), np.median(np.abs(np.diff(rim, 2))) / 1.65
    is_level = abs(np.median(inner) - level) <= noise + 0.1 * abs(level)
    return (level, noise) if is_level else (0, 0)


def mended(psf: np.ndarray, zoom: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """A measured (Z, Y, X) PSF, as one centred bead on zero, of sum one; and what had to be done.

    `zoom` is the size of its voxel over that of the image's, or ones.
    """
    psf, notes = psf.astype(float), []
    if not (np.isfinite(psf).all() and psf.any()):
        raise InputError("the PSF is blank, or has NaN or infinity")
    psf = psf[scipy.ndimage.find_objects(np.int8(psf != 0))[0]]  # zeros around it are padding
    if psf.max() - np.median(psf) < 0.2 * (np.median(psf) - psf.min()) and min(psf.shape[1:]) > 7:
        psf, notes = -psf, ["the PSF was dark on bright, so it is inverted"]
    ground = min(np.median(psf), psf.min() + 0.1 * np.ptp(psf))
    psf, shift = _centred(psf - ground) if np.ptp(psf) else (psf - ground, np.zeros(3))
    if np.abs(shift).max() > 0.2:
        notes.append(f"the PSF was off centre, so it is moved by {shift.round(1).tolist()} in ZYX")
    focal = psf[len(psf) // 2]
    if (area := np.sum(focal > focal.max() / 4) * zoom[1] * zoom[2]) > _MOST_CORE:
        raise InputError(f"in focus, the PSF lights {area:,.0f} pixels; give one small bead")
    lines = (np.moveaxis(psf, i, 2)[*np.delete(psf.shape, i) // 2] for i in range(3))
    widths = np.array([line.clip(0).sum() / (line.max() or 1) for line in lines])
    psf, long = psf + ground, int(widths.argmax())
    if len(psf) > 1 and long and widths[long] > 1.5 * np.delete(widths, long).max():
        psf = np.moveaxis(psf, long, 0)
        notes.append(f"the PSF was long along {'ZYX'[long]}, so that is taken as its optical axis")
    background, noise = _background_and_noise(psf)
    if abs(background) > 1e-3 * np.ptp(psf):
        psf = psf - background
        notes.append(f"the PSF had a background of {background:.3g}, which is taken off")
        # Far from the bead there is only noise, which would outweigh it, and other beads.
        psf *= _around_centre(scipy.ndimage.gaussian_filter(psf, 1) > noise + 1e-6 * psf.max())
    if not np.allclose(zoom, 1, rtol=0.02):
        reach = np.floor((np.array(psf.shape) - 1) // 2 * zoom).astype(int)
        sigmas = 0.3 * np.sqrt((np.power(zoom, -2.0) - 1).clip(0))
        coarse, offset = scipy.ndimage.gaussian_filter(psf, sigmas), np.array(psf.shape) // 2
        psf = scipy.ndimage.affine_transform(coarse, 1 / zoom, offset - reach / zoom, 2 * reach + 1)
        notes.append("the PSF had another voxel size, so it is resampled to the image's")
    if not (psf := psf.clip(0)).any():
        raise InputError("the PSF has no light above its background; give a picture of one bead")
    return (psf / psf.sum()).astype(np.float32), notes


def _voxel(picture: Picture) -> np.ndarray:
    """(Z, Y, X) in nanometres, with NaN for what the file does not say."""
    found = (picture.calibration.axes.get(axis, (1, None)) for axis in "ZYX")
    return np.array([step * METRES.get(unit or "", np.nan) * 1e9 for step, unit, *_ in found])


def _measured(source: Any, axes: str, voxel: np.ndarray) -> list[tuple[np.ndarray, list[str]]]:
    """The mended PSF of each channel of a file or an array. An array may have the image's axes."""
    if isinstance(source, str | os.PathLike):
        picture = read_picture(source)
    else:
        array = np.atleast_2d(source)
        fits = array.ndim == len(axes) and ("C" in axes or set(axes) == set("ZYX"))
        picture = Picture(Image.of(array, axes if fits else "CZYX"[-array.ndim :]))
    image, zoom = picture.image, np.nan_to_num(_voxel(picture) / voxel, nan=1)
    if sum(side > 1 for side in image.stack_shape) > 1:
        raise InputError(f"the PSF has the axes {image.axes}; give one stack, as ZYX or CZYX")
    volume = np.stack([*image.planes()])
    return [mended(volume[..., c], zoom) for c in range(len(image.data_roles))]


def psfs_for(picture: Picture, optics: Optics, depth: int) -> tuple[list[np.ndarray], list[str]]:
    """One for all channels, or one for each; and notes on any that were mended."""
    (psf, na, wavelength, immersion, confocal, voxel_size), voxel = optics, _voxel(picture)
    if voxel_size is not None:
        given = np.ravel(voxel_size) * 1000
        if len(given) not in (2, 3) or not min(given) > 0 or given[0] == given[1] != given[-1]:
            raise InputError("the voxel size takes Z,Y,X or Y,X in µm, with Z first: 0.3,0.1,0.1")
        voxel[-len(given) :] = given
    if psf is not None and na is wavelength is None:
        sources = psf if isinstance(psf, list | tuple) and np.ndim(psf[0]) != 1 else [psf]
        found = [pair for x in sources for pair in _measured(x, picture.image.axes, voxel)]
        return [x for x, _ in found], [note for _, notes in found for note in notes]
    if psf is not None or na is None or wavelength is None:
        raise InputError("give either a PSF (--psf), or the NA and the wavelength, but not both")
    if np.isnan(voxel[0 if depth > 1 else 1 :]).any():
        raise InputError("its voxel size is not all known; give Z,Y,X in µm (--voxel_size)")
    shape, voxel = (depth, *picture.image.size), np.nan_to_num(voxel)
    return [from_optics(shape, voxel, na, x, immersion, confocal) for x in np.ravel(wavelength)], []
