"""`deconvolve`, which takes any image through the denoiser and Richardson-Lucy, in tiles."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy  # which loads a submodule only when it is used

from deepcam_jax._parallel import host_map
from deepcam_jax.deconvolution.psf import Optics, psfs_for
from deepcam_jax.deconvolution.richardson_lucy import richardson_lucy, settings_for, transfer_of
from deepcam_jax.errors import InputError
from deepcam_jax.formats.picture import Picture
from deepcam_jax.formats.reading import as_picture
from deepcam_jax.images import holes, regions, slices
from deepcam_jax.images.image import Image
from deepcam_jax.images.regions import Block
from deepcam_jax.images.resize import mirror
from deepcam_jax.inference import measuring, upscaling
from deepcam_jax.inference.plan import InferenceOptions, Plan, checked, make_plan
from deepcam_jax.model.local import is_constant

_HALO, _DEPTH_HALO, _MOST_DEPTH, SIDE, _TILE_VOXELS = 48, 24, 96, 512, 4_200_000


def _spans(length: int, depth: int) -> list[slice]:
    """Equal tiles along Y or X. They are narrower in a deep stack, so that memory stays level."""
    side = min(SIDE, math.isqrt(_TILE_VOXELS // min(depth, _MOST_DEPTH + _DEPTH_HALO)))
    return regions.spans(length, math.ceil(length / math.ceil(length / side)))


def _extended(span: slice, widest: slice, length: int) -> tuple[np.ndarray, slice]:
    """The indices of a tile along an axis, with its halo; and where the span lies among them."""
    if length <= 3 * _HALO:  # a short axis and its mirror image wrap around exactly
        return mirror(np.arange(2 * length), length), span
    side = scipy.fft.next_fast_len(widest.stop - widest.start + 2 * _HALO, real=True)
    core = slice(_HALO, _HALO + span.stop - span.start)
    return mirror(np.arange(side) + span.start - _HALO, length), core


def _sharp_tile(tile: np.ndarray, is_flat: np.ndarray, transfer: Any, steps: int) -> np.ndarray:
    """Constant regions are padding, and stay. But the brightest are where the camera saturated."""
    is_top = tile > 0.75 * np.fmax.reduce(tile, None)  # the denoiser overshoots beside a plateau
    is_clipped = scipy.ndimage.binary_dilation(is_flat & is_top, iterations=3, mask=is_top)
    is_hole = ~np.isfinite(tile) | is_flat & ~is_clipped
    low, middle = np.quantile(np.r_[tile[~is_hole][::7], 0], [0.01, 0.5])
    is_padding = is_flat & (tile < low - (middle - low) / 20)  # and not a black ground
    unknown = ~np.isfinite(tile) | scipy.ndimage.binary_dilation(is_padding)  # it may be smeared
    counts = holes.filled(tile[..., None], unknown[..., None] if unknown.any() else None)[..., 0]
    sharp = np.array(richardson_lucy(counts, transfer, steps))
    np.copyto(sharp, tile, where=is_hole)
    # A plateau would come out hollow, so its light is spread evenly.
    labels = scipy.ndimage.label(is_clipped)[0][is_clipped] - 1
    sharp[is_clipped] = (np.bincount(labels, sharp[is_clipped]) / np.bincount(labels))[labels]
    return sharp


class Deconvolver(NamedTuple):
    """Sharpens denoised blocks. Its tiles depend on the image's shape alone."""

    psfs: list[np.ndarray]  # for each channel, as are the settings
    settings: list[tuple[float, int]]
    axis: int | None  # Z, among the axes that stack planes; or None to take planes one by one
    notes: list[str]

    def grid(self, image: Image) -> regions.Grid:
        depth = 1 if self.axis is None else image.stack_shape[self.axis]
        run = depth if depth <= _MOST_DEPTH else _MOST_DEPTH - _DEPTH_HALO
        steps = [run if axis == self.axis else 1 for axis in range(len(image.stack_shape))]
        return [*map(regions.spans, image.stack_shape, steps), _spans(image.size[0], depth)]

    def with_halo(self, image: Image, block: Block) -> Block:
        return regions.with_halo(image, block, self.axis, _DEPTH_HALO, _HALO)

    def fill(self, output: Image, block: Block, denoised: Image, wide: Block) -> None:
        """Writes a block into `output`, from the same block `with_halo`."""
        rows = slice(block.rows.start - wide.rows.start, block.rows.stop - wide.rows.start)
        first = sum(x.start - y.start for x, y in zip(block.planes, wide.planes, strict=True))
        for channel in range(len(output.roles)):
            volume = np.stack([plane[..., channel] for plane in denoised.planes()])
            is_recorded = np.fmax.reduce(volume, (1, 2)) > np.fmin.reduce(volume, (1, 2))
            if channel < len(self.psfs) and is_recorded.any():  # neither alpha nor blank
                volume[is_recorded, rows] = self._sharpened(volume[is_recorded], rows, channel)
            for target, values in zip(output.planes(), volume[first:, rows], strict=False):
                target[..., channel] = values

    def _sharpened(self, volume: np.ndarray, rows: slice, channel: int) -> np.ndarray:
        """Some rows of a (Z, Y, X) volume. The other rows are their halo."""
        (offset, iterations), spans = self.settings[channel], _spans(volume.shape[2], len(volume))
        down, own_rows = _extended(rows, rows, volume.shape[1])
        across = [_extended(span, spans[0], volume.shape[2]) for span in spans]
        transfer = transfer_of(self.psfs[channel], (len(volume), len(down), len(across[0][0])))
        is_flat = np.stack([is_constant(x[None, ..., None])[0, ..., 0] > 0 for x in volume])

        def sharpened(columns: tuple[np.ndarray, slice]) -> np.ndarray:
            tile, flat = (x.take(columns[0], 2).take(down, 1) for x in (volume, is_flat))
            tile -= offset
            return _sharp_tile(tile, flat, transfer, iterations)[:, own_rows, columns[1]] + offset

        # Any more tiles at once would pass 2 GiB.
        pairs = (host_map(sharpened, across[i : i + 2]) for i in range(0, len(spans), 2))
        return np.concatenate([tile for pair in pairs for tile in pair], axis=2)


def deconvolution_plan(optics: Optics, picture: Picture, name: str = "the image") -> Plan:
    image = picture.image
    letter = slices.slice_axis(image).replace("T", "")
    axis = slices.context_axis(image, 1, letter, name) if letter else None
    depth = 1 if axis is None else image.stack_shape[axis]
    whole, notes = psfs_for(picture, optics, depth)
    if len(whole) not in (1, channels := len(image.data_roles)):
        cause = f"there are {len(whole)} PSFs or wavelengths, and its channels number {channels}"
        raise InputError(f"{cause}; give one, or one for each")
    if (deepest := max(map(len, whole))) == 1 < depth:
        axis, notes = None, [*notes, "the PSF is flat, so each slice is deconvolved alone"]
    elif axis is None and (deepest > 1 or set(image.stack_axes) & set("QI")):
        notes.append("the image has no axis Z, so only the PSF's focal plane is used")
    elif deepest > depth + 1:  # the stack's mirror images would add haze that is not there
        notes.append("the PSF is deeper than the stack, so only its middle is used")
    middles = (psf[abs(np.arange(len(psf)) - len(psf) // 2) <= depth // 2] for psf in whole)
    kernels = [psf / psf.sum() for psf in middles] * (channels // len(whole))
    sample = measuring.sample_of(picture)
    settings = [settings_for([x[..., c] for x in sample], psf) for c, psf in enumerate(kernels)]
    plan = make_plan(picture, checked(InferenceOptions(dtype="float32", restores=True)), name)
    return plan._replace(deconvolver=Deconvolver(kernels, settings, axis, [*dict.fromkeys(notes)]))


def deconvolve(image: Any, psf: Any = None, *, axes: str | None = None, **optics: Any) -> Any:
    """Denoises a frame or a stack, and undoes its blur. Returns float32, in the same units.

    Args:
        image, axes: as for `restore`.
        psf: the point-spread function, as a file or an array: YX, ZYX, or with the image's axes.
            Or a list with one for each channel. It is centred, and freed of any background.
        **optics: the command's flags. In place of a PSF, `na`, `wavelength` in nanometres,
            `immersion` and `confocal`; and `voxel_size`, as (Z, Y, X) or (Y, X) in micrometres.
    """
    picture = as_picture(image, axes, allows_holes=True)
    return upscaling.as_array(deconvolution_plan(Optics(psf, **optics), picture))
