"""Deconvolution: the denoiser, and then Richardson-Lucy, in tiles that overlap."""

import dataclasses
import functools
import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy  # which loads a submodule only when it is used

from deepcam_jax._parallel import host_map
from deepcam_jax.errors import InputError
from deepcam_jax.formats.calibration import METRES
from deepcam_jax.formats.picture import Picture
from deepcam_jax.formats.reading import read_picture
from deepcam_jax.images import holes, regions, slices
from deepcam_jax.images.image import Image
from deepcam_jax.images.resize import mirror
from deepcam_jax.inference import measuring
from deepcam_jax.inference.plan import InferenceOptions, Plan, checked, make_plan
from deepcam_jax.inverse import psf as psfs
from deepcam_jax.inverse.richardson_lucy import Exposure, exposure_of, richardson_lucy, transfer_of
from deepcam_jax.model.local import is_constant

_HALO, _DEPTH_HALO, _MOST_DEPTH, SIDE, _TILE_VOXELS = 48, 24, 96, 512, 4_200_000


class Optics(NamedTuple):
    """The arguments of `deconvolve` that say what the point-spread functions are."""

    psf: Any = None
    na: float | None = None
    wavelength: float | Sequence[float] | None = None
    immersion: float = 1.518
    confocal: bool = False
    voxel_size: Sequence[float] | None = None


def _spans(length: int, depth: int) -> list[slice]:
    """Equal tiles along Y or X. They are narrower in a deep stack, so that memory stays level."""
    side = min(SIDE, math.isqrt(_TILE_VOXELS // min(depth, _MOST_DEPTH + _DEPTH_HALO)))
    return regions.spans(length, math.ceil(length / math.ceil(length / side)))


def _extended(span: slice, widest: slice, length: int) -> tuple[np.ndarray, slice]:
    """The indices of a tile along an axis, with its halo; and where the span lies among them.

    A short axis and its mirror image wrap around exactly, for about the cost of a halo.
    """
    if length <= 3 * _HALO:
        return mirror(np.arange(2 * length), length), span
    side = scipy.fft.next_fast_len(widest.stop - widest.start + 2 * _HALO, real=True)
    core = slice(_HALO, _HALO + span.stop - span.start)
    return mirror(np.arange(side) + span.start - _HALO, length), core


def _periodic(tile: np.ndarray) -> np.ndarray:
    """With opposite ends of its halo blended. A jump there would echo at the PSF's radius."""
    for ends in (tile, tile.swapaxes(1, 2)):
        shares = np.linspace(0.5, 0, count := min(_HALO, ends.shape[2]) // 2, dtype="f")
        change = (ends[..., : -count - 1 : -1] - ends[..., :count]) * shares
        ends[..., :count] += change
        ends[..., : -count - 1 : -1] -= change
    return tile


def _is_hole(volume: np.ndarray) -> np.ndarray:
    """Where there is no measurement: NaN, or a constant region such as a zero border."""
    return ~np.isfinite(volume) | [is_constant(x[None, ..., None])[0, ..., 0] > 0 for x in volume]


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
    if sum(side > 1 for side in picture.image.stack_shape) > 1:
        raise InputError(
            f"the PSF has the axes {picture.image.axes}; give one stack, as ZYX or CZYX"
        )
    zoom, volume = (
        np.nan_to_num(_voxel(picture) / voxel, nan=1),
        np.stack([*picture.image.planes()]),
    )
    return [psfs.mended(volume[..., c], zoom) for c in range(len(picture.image.data_roles))]


def _psfs(optics: Optics, picture: Picture, depth: int) -> tuple[list[np.ndarray], list[str]]:
    """One for all channels, or one for each; and notes on any that were mended."""
    voxel = _voxel(picture)
    if optics.voxel_size is not None:
        if np.size(optics.voxel_size) not in (2, 3) or not min(optics.voxel_size) > 0:
            raise InputError("the voxel size takes Z,Y,X or Y,X in micrometres, as in 0.3,0.1,0.1")
        voxel[-len(optics.voxel_size) :] = np.multiply(optics.voxel_size, 1000)
    if optics.psf is not None and optics.na is optics.wavelength is None:
        is_list = isinstance(optics.psf, list | tuple) and np.ndim(optics.psf[0]) != 1
        sources = optics.psf if is_list else [optics.psf]
        found = [pair for x in sources for pair in _measured(x, picture.image.axes, voxel)]
        return [psf for psf, _ in found], [note for _, notes in found for note in notes]
    if optics.psf is not None or optics.na is None or optics.wavelength is None:
        raise InputError("give either a PSF (--psf), or the NA and the wavelength")
    if np.isnan(voxel[0 if depth > 1 else 1 :]).any():
        raise InputError("its voxel size is not all known; give Z,Y,X in µm (--voxel_size)")
    make = functools.partial(psfs.from_optics, (depth, *picture.image.size), np.nan_to_num(voxel))
    wavelengths = np.ravel(optics.wavelength).tolist()
    return [make(optics.na, x, optics.immersion, optics.confocal) for x in wavelengths], []


@dataclasses.dataclass(frozen=True)
class Deconvolver:
    """Sharpens denoised blocks. Its tiles depend on the image's shape alone."""

    psfs: Sequence[np.ndarray]  # for each channel, as are the exposures
    exposures: Sequence[Exposure]
    axis: int | None  # Z, among the axes that stack planes; or None to take planes one by one
    notes: Sequence[str]

    def grid(self, image: Image) -> regions.Grid:
        steps, depth = [1] * len(image.stack_shape), 1
        if self.axis is not None:
            depth = image.stack_shape[self.axis]
            steps[self.axis] = depth if depth <= _MOST_DEPTH else _MOST_DEPTH - _DEPTH_HALO
        return [*map(regions.spans, image.stack_shape, steps), _spans(image.size[0], depth)]

    def with_halo(self, image: Image, block: regions.Block) -> regions.Block:
        def wider(span: slice, halo: int, length: int) -> slice:
            return slice(max(span.start - halo, 0), min(span.stop + halo, length))

        halos = (_DEPTH_HALO * (axis == self.axis) for axis in range(len(block.planes)))
        planes = tuple(map(wider, block.planes, halos, image.stack_shape))
        return regions.Block(planes, wider(block.rows, _HALO, image.size[0]))

    def fill(
        self, output: Image, block: regions.Block, denoised: Image, wide: regions.Block
    ) -> None:
        """Writes a block into `output`, from the same block `with_halo`."""
        rows = slice(block.rows.start - wide.rows.start, block.rows.stop - wide.rows.start)
        first = sum(x.start - y.start for x, y in zip(block.planes, wide.planes, strict=True))
        for channel in range(len(output.roles)):
            volume = np.stack([plane[..., channel] for plane in denoised.planes()])
            is_alpha = channel >= len(self.psfs)
            sharp = volume[:, rows] if is_alpha else self._sharpened(volume, rows, channel)
            for target, values in zip(output.planes(), sharp[first:], strict=False):
                target[..., channel] = values

    def _sharpened(self, volume: np.ndarray, rows: slice, channel: int) -> np.ndarray:
        """Some rows of a (Z, Y, X) volume. The other rows are their halo."""
        (offset, iterations), spans = self.exposures[channel], _spans(volume.shape[2], len(volume))
        down, own_rows = _extended(rows, rows, volume.shape[1])
        across = [_extended(span, spans[0], volume.shape[2]) for span in spans]
        transfer = transfer_of(self.psfs[channel], (len(volume), len(down), len(across[0][0])))

        def sharpened(columns: tuple[np.ndarray, slice]) -> np.ndarray:
            tile = volume.take(columns[0], 2).take(down, 1) - np.float32(offset)
            is_hole = _is_hole(tile)
            counts = holes.filled(tile.T, is_hole.T, True).T if is_hole.any() else tile
            sharp = richardson_lucy(_periodic(counts), transfer, iterations)
            return np.where(is_hole, tile, sharp)[:, own_rows, columns[1]] + np.float32(offset)

        # Any more tiles at once would pass 2 GiB.
        pairs = (host_map(sharpened, across[i : i + 2]) for i in range(0, len(spans), 2))
        return np.concatenate([tile for pair in pairs for tile in pair], axis=2)


def deconvolution_plan(picture: Picture, optics: Optics, name: str = "the image") -> Plan:
    image = picture.image
    letter = slices.slice_axis(image).replace("T", "")
    axis = slices.context_axis(image, 1, letter, name) if letter else None
    kernels, notes = _psfs(optics, picture, 1 if axis is None else image.stack_shape[axis])
    if len(kernels) not in (1, channels := len(image.data_roles)):
        cause = f"there are {len(kernels)} PSFs or wavelengths, and its channels number {channels}"
        raise InputError(f"{cause}; give one, or one for each")
    if axis is None and (max(map(len, kernels)) > 1 or set(image.stack_axes) & set("QI")):
        kernels = [psf[len(psf) // 2, None] / psf[len(psf) // 2].sum() for psf in kernels]
        notes.append("the image has no axis Z, so only the PSF's focal plane is used")
    elif axis is not None and max(map(len, kernels)) == 1:
        axis, notes = None, [*notes, "the PSF is flat, so each slice is deconvolved alone"]
    sample = measuring.sample_of(picture)
    kernels *= channels // len(kernels)
    exposures = [exposure_of([x[..., c] for x in sample], psf) for c, psf in enumerate(kernels)]
    options = InferenceOptions(dtype="float32", restores=True)
    plan = make_plan(picture, checked(options), name)
    return plan._replace(deconvolver=Deconvolver(kernels, exposures, axis, [*dict.fromkeys(notes)]))
