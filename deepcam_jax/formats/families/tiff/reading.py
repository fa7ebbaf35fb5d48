"""What a TIFF's samples mean."""

from typing import Any, BinaryIO

import numpy as np
import tifffile

from deepcam_jax.formats import colors, interface, metadata
from deepcam_jax.formats.families.tiff import maps, microscopy, pages, tags
from deepcam_jax.formats.picture import Picture
from deepcam_jax.images import color
from deepcam_jax.images.arrays import MOST_CHANNELS

_Kind = tifffile.PHOTOMETRIC
_COLORS = {_Kind.MINISWHITE: 1, _Kind.MINISBLACK: 1, _Kind.PALETTE: 1}
_COLORS |= {_Kind.RGB: 3, _Kind.YCBCR: 3, _Kind.SEPARATED: 4}
_JPEGS = (tifffile.COMPRESSION.JPEG, tifffile.COMPRESSION.OJPEG)


def _fractions(page: Any, name: str, default: tuple[float, ...]) -> np.ndarray:
    pairs = np.reshape(page.tags.valueof(name, ()), (-1, 2))
    return pairs[:, 0] / pairs[:, 1] if len(pairs) == len(default) else np.array(default)


def _from_ycbcr(samples: np.ndarray, page: Any) -> np.ndarray:
    """By section 21 of the TIFF specification."""
    red, green, blue = _fractions(page, "YCbCrCoefficients", (0.299, 0.587, 0.114))
    top = color.white_of(samples.dtype)
    middle = (top + 1) // 2
    black, white = (
        _fractions(page, "ReferenceBlackWhite", (0, top, *[middle, top] * 2)).reshape(3, 2).T
    )
    gains = np.array([top, middle - 1, middle - 1]) / (white - black) / top
    to_red, to_blue = np.array([1, 0, 2 - 2 * red]), np.array([1, 2 - 2 * blue, 0])
    to_green = (np.array([1, 0, 0]) - red * to_red - blue * to_blue) / green
    matrix = (np.array([to_red, to_green, to_blue]) * gains).astype(np.float32)
    rgb = (samples[..., :3] - black.astype(np.float32)) @ matrix.T
    return np.concatenate([color.from_float(rgb, samples.dtype), samples[..., 3:]], axis=3)


def _from_palette(indices: np.ndarray, page: Any, no_data: float | None) -> np.ndarray:
    table = page.colormap.T >> (8 if page.colormap.max() > 255 else 0)
    if no_data is not None and indices.shape[3] == 1:
        table = np.column_stack([table, 255 * (np.arange(len(table)) != no_data)])
    shown = table.astype(np.uint8)[indices[..., 0].astype(np.uint16)]
    return np.concatenate([shown, indices[..., 1:].astype(np.uint8)], axis=3)


def _check_kind(page: Any) -> None:
    kind, count = page.photometric, page.samplesperpixel
    extra, is_jpeg = count - _COLORS.get(kind, count + 1), page.compression in _JPEGS
    if (
        extra < 0
        or count > MOST_CHANNELS
        or (extra > 1 and kind not in (_Kind.MINISBLACK, _Kind.RGB))
    ):
        layout = f"pixels that are {count} samples of {getattr(kind, 'name', kind)}"
        raise interface.UnsupportedError(layout, "save it as gray, RGB or CMYK")
    is_subsampled = tuple(page.tags.valueof("YCbCrSubSampling", (1, 1))) != (1, 1)
    if kind == _Kind.YCBCR and is_subsampled and not (is_jpeg and page.planarconfig == 1):
        raise interface.UnsupportedError("YCbCr with subsampled planes", "save it as RGB")
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        name = getattr(page.compression, "name", page.compression)
        raise interface.UnsupportedError(f"compression {name}", "save it with Deflate or LZW")


def _as_colors(samples: np.ndarray, page: Any, is_data: bool) -> Picture:
    """`is_data` keeps integers of an odd depth at their values, since those are measurements."""
    kind, no_data = page.photometric, maps.no_data(page)
    table = microscopy.lookup_table(page)
    if kind == _Kind.PALETTE and table is None:
        return Picture(_from_palette(samples, page, no_data))
    bits = page.bitspersample
    if isinstance(bits, tuple):  # such as 5, 6 and 5, which tifffile has stretched
        bits = 8 * samples.itemsize
    if samples.dtype.kind == "b" or (samples.dtype.kind == "u" and bits < 16 and not is_data):
        samples = colors.filling_their_type(samples, 2**bits - 1)
    if kind == _Kind.YCBCR and not (page.compression in _JPEGS and page.planarconfig == 1):
        samples = _from_ycbcr(samples, page)
    if tuple(page.extrasamples) == (tifffile.EXTRASAMPLE.ASSOCALPHA,):
        samples = colors.with_straight_alpha(samples)
    if kind == _Kind.MINISWHITE:
        gray = samples[..., 0]
        gray[:] = 1 - gray if gray.dtype.kind == "f" else ~gray
    extra = page.samplesperpixel - _COLORS[kind]
    is_alpha = extra == 1 and any(page.extrasamples or [kind == _Kind.RGB])
    has_bands = extra > 0 and not is_alpha and kind != _Kind.SEPARATED
    notes = ("its colour table is not kept",) * (table is None and "ColorMap" in page.tags)
    return Picture(samples, has_bands=has_bands, no_data=no_data, notes=notes)


def _opened(file: BinaryIO) -> tifffile.TiffFile:
    # Without these readers, tifffile opens no other file that this one names.
    return tifffile.TiffFile(file, name="a.tif", is_ome=False, is_mmstack=False, is_ndtiff=False)


def count_slices(file: BinaryIO, max_pixels: int) -> int:
    with _opened(file) as tiff:
        return pages.full_size_pages(tiff, max_pixels).slices


def read(file: BinaryIO, max_pixels: int) -> Picture:
    with _opened(file) as tiff:
        stack = pages.full_size_pages(tiff, max_pixels)
        page, first = stack.pages[0], tiff.pages.first
        tags.check_sizes(page)
        _check_kind(page)
        calibration, notes = microscopy.annotations(tiff, stack.slices)
        annotations = (*maps.annotations(page), *calibration)
        picture = _as_colors(pages.samples(tiff, stack), page, is_data=bool(annotations))
        if picture.has_bands and page.photometric == _Kind.RGB:
            annotations += (tags.ShownAsRgb(),)
        picture = picture.with_slices(picture.pixels).replace(annotations=annotations)
        picture = tags.with_tags(picture, page, first, file).noting(*stack.notes, *notes)
        # Programs for maps ignore the orientation, and so do their coordinates.
        orientation = 1 if maps.annotations(page) else page.tags.valueof("Orientation", 1)
    picture = colors.from_cmyk(picture) if page.photometric == _Kind.SEPARATED else picture
    return metadata.settled(picture, orientation)
