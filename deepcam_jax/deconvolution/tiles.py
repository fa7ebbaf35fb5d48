"""`deconvolve`, which takes any image through the denoiser and Richardson-Lucy, in tiles."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy  # which loads a submodule only when it is used

from deepcam_jax._parallel import host_map
from deepcam_jax.deconvolution import richardson_lucy as rl
from deepcam_jax.deconvolution.psf import Optics, psfs_for
from deepcam_jax.deconvolution.settings import Settings, samples_of, settings_for
from deepcam_jax.errors import InputError
from deepcam_jax.formats.picture import Picture
from deepcam_jax.formats.reading import as_picture
from deepcam_jax.images import holes, regions, resize, slices
from deepcam_jax.images.image import Image
from deepcam_jax.images.regions import Block
from deepcam_jax.inference import upscaling
from deepcam_jax.inference.plan import InferenceOptions, Plan, checked, make_plan
from deepcam_jax.model.local import is_constant

_LEAST_HALO, _MOST_HALO, _USUAL_DEPTH, _LEAST_SIDE, SIDE, _TILE_VOXELS = 24, 48, 256, 64, 512, 8.4e6


def _varies(plane: np.ndarray) -> bool:
    return np.fmax.reduce(plane, None) > np.fmin.reduce(plane, None)


def _sharp_tile(tile: np.ndarray, is_flat: np.ndarray, gain: float, *settings: Any) -> np.ndarray:
    """Constant regions are padding, and stay. But the brightest are where the camera saturated."""
    is_top = tile > 0.75 * np.fmax.reduce(tile, None)  # the denoiser overshoots beside a plateau
    is_clipped = scipy.ndimage.binary_dilation(is_flat & is_top, iterations=3, mask=is_top)
    is_hole = ~np.isfinite(tile) | is_flat & ~is_clipped
    low, middle = np.quantile(np.r_[tile[~is_hole][::7], 0], [0.01, 0.5])
    is_padding = is_flat & (tile < low - (middle - low) / 20)  # and not a black ground
    unknown = ~np.isfinite(tile) | scipy.ndimage.binary_dilation(is_padding)  # it may be smeared
    counts = holes.filled(tile[..., None], unknown[..., None] if unknown.any() else None)[..., 0]
    sharp = gain * np.asarray(rl.richardson_lucy(counts / gain, *settings))
    np.copyto(sharp, tile, where=is_hole)
    # A plateau would come out hollow, so its light is spread evenly.
    labels = scipy.ndimage.label(is_clipped)[0][is_clipped] - 1
    sharp[is_clipped] = (np.bincount(labels, sharp[is_clipped]) / np.bincount(labels))[labels]
    return sharp


class Deconvolver(NamedTuple):
    """Sharpens denoised blocks. Its tiles depend on the image's shape and the PSFs alone."""

    settings: list[Settings]  # for each channel
    sides: list[int]  # of a tile: Z, Y and X
    halos: list[int]
    axis: int | None  # Z, among the axes that stack planes; or None to take planes one by one
    notes: list[str]

    def grid(self, image: Image) -> regions.Grid:
        """Blocks are as tall as memory allows, since the denoiser takes each halo anew."""
        (depth, height, _), count = self.sides, len(image.stack_shape)
        steps = [depth if axis == self.axis else 1 for axis in range(count)]
        rows = max(regions.MOST_VALUES // (depth * height * image.size[1] * len(image.roles)), 1)
        return [
            *map(regions.spans, image.stack_shape, steps),
            regions.spans(image.size[0], rows * height),
        ]

    def with_halo(self, image: Image, block: Block) -> Block:
        return regions.with_halo(image, block, self.axis, self.halos[0], self.halos[1])

    def fill(self, output: Image, block: Block, denoised: Image, wide: Block) -> None:
        """Writes a block into `output`, from the same block `with_halo`."""
        first = sum(x.start - y.start for x, y in zip(block.planes, wide.planes, strict=True))
        top, targets = block.rows.start - wide.rows.start, dict(enumerate(output.planes(), first))
        for z, target in targets.items():  # alpha and blank slices stay
            target[:] = denoised.plane(z)[top : top + len(target)]
        places: Any = [*itertools.product(*map(regions.spans, output.size, self.sides[1:]))]
        for c, settings in enumerate(self.settings):
            planes = {z: x[..., c] for z, x in enumerate(denoised.planes()) if _varies(x[..., c])}
            tiles = self._tiles([*planes.values()], places, top, settings) if planes else ()
            for place, tile in zip(places, tiles, strict=False):
                for z, values in zip(planes, tile, strict=True):
                    if z in targets:
                        targets[z][*place, c] = values

    def _extended(self, span: slice, side: int, length: int) -> tuple[np.ndarray, slice]:
        """The indices of a tile along an axis, with its halo; and where the span lies in them."""
        if length <= min(side, 3 * _MOST_HALO):  # it and its mirror image wrap around exactly
            return resize.mirror(np.arange(2 * length), length), span
        halo = self.halos[1]
        places = np.arange(scipy.fft.next_fast_len(side + 2 * halo, real=True)) - halo
        core = slice(halo, halo + span.stop - span.start)
        return resize.mirror(places + span.start, length), core

    def _tiles(self, planes: Any, places: Any, top: int, settings: Any) -> Iterator[np.ndarray]:
        """The sharp tile at each place in a volume, whose first `top` rows are a halo."""
        psf, mirror, offset, gain, iterations = settings
        flats = [is_constant(x[None, ..., None])[0, ..., 0] > 0 for x in planes]
        spans = ((slice(rows.start + top, rows.stop + top), columns) for rows, columns in places)
        tiles = [[*map(self._extended, x, self.sides[1:], planes[0].shape)] for x in spans]
        depth = len(planes) + (0 if mirror else 2 * rl.BEYOND)
        transfer = rl.transfer_of(psf, (depth, *(len(x) for x, _ in tiles[0])))

        def sharpened(indices: Any) -> np.ndarray:
            (rows, columns), core = zip(*indices, strict=True)
            tile, flat = (np.stack([x[rows][:, columns] for x in xs]) for xs in (planes, flats))
            tile -= offset
            return _sharp_tile(tile, flat, gain, transfer, mirror, iterations)[:, *core] + offset

        for pair in itertools.batched(tiles, 2):  # any more at once would pass 2 GiB
            yield from host_map(sharpened, pair)


def _halos(psf: np.ndarray) -> np.ndarray:
    """Along Z and across: a quarter more than the distance that holds 95% of the light."""
    z, y, x = (abs(np.arange(side) - side // 2) for side in psf.shape)
    sums = (z, psf.sum(axis=(1, 2))), (np.maximum.outer(y, x), psf.sum(axis=0))
    reach = [np.quantile(far, 0.95, weights=light, method="inverted_cdf") for far, light in sums]
    return np.clip(1.25 * np.array(reach), _LEAST_HALO, [np.inf, _MOST_HALO]).astype(int)


def _sides(shape: tuple[int, ...], halos: list[int]) -> list[int]:
    """Of equal tiles. They are narrower in a deep stack, to keep memory level.

    A widefield PSF reaches through the stack, so that is never cut along Z.
    """

    def equal(length: int, most: float) -> int:
        return math.ceil(length / math.ceil(length / most))

    depth = equal(shape[0], max(_USUAL_DEPTH, 4 * halos[0]))
    widest = (_TILE_VOXELS / min(shape[0], depth + 2 * halos[0])) ** 0.5 - 2 * halos[1]
    return [depth, *(equal(side, np.clip(widest, _LEAST_SIDE, SIDE)) for side in shape[1:])]


def deconvolution_plan(optics: Optics, picture: Picture, name: str = "the image") -> Plan:
    image = picture.image
    letter = slices.slice_axis(image).replace("T", "")
    axis = slices.context_axis(image, 1, letter, name) if letter else None
    depth = 1 if axis is None else image.stack_shape[axis]
    whole, notes = psfs_for(picture, optics, depth + rl.BEYOND * (depth > 1))
    if len(whole) not in (1, channels := len(image.data_roles)):
        cause = f"there are {len(whole)} PSFs or wavelengths, and its channels number {channels}"
        raise InputError(f"{cause}; give one, or one for each")
    if (deepest := max(map(len, whole))) == 1 < depth:
        axis, notes = None, [*notes, "the PSF is flat, so each slice is deconvolved alone"]
    elif axis is None and (deepest > 1 or set(image.stack_axes) & set("QI")):
        notes.append("the image has no axis Z, so only the PSF's focal plane is used")
    settings = [settings_for(*x, depth) for x in zip(samples_of(picture), itertools.cycle(whole))]
    halos = np.max([_halos(x.psf) for x in settings], axis=0).tolist()
    sides = _sides((1 if axis is None else depth, *image.size), halos)
    plan = make_plan(picture, checked(InferenceOptions(dtype="float32", restores=True)), name)
    deconvolver = Deconvolver(settings, sides, halos, axis, [*dict.fromkeys(notes)])
    return plan._replace(deconvolver=deconvolver)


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
