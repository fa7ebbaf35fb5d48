"""Reads some rows of a TIFF's page, and turns its samples into gray, RGB or bands."""

import contextlib
import math
from typing import Any

import imagecodecs
import numpy as np
import tifffile

from deepcam_jax.formats import colors, interface, lazy
from deepcam_jax.formats.families.tiff import maps
from deepcam_jax.formats.families.tiff.series import segment_shape
from deepcam_jax.formats.picture import Picture
from deepcam_jax.images import color
from deepcam_jax.images.image import ALL, MOST_CHANNELS, RGB, Image, band_roles

_Kind = tifffile.PHOTOMETRIC
_COLORS = {_Kind.MINISWHITE: 1, _Kind.MINISBLACK: 1, _Kind.PALETTE: 1}
_COLORS |= {_Kind.RGB: 3, _Kind.YCBCR: 3, _Kind.SEPARATED: 4}
_JPEGS = (tifffile.COMPRESSION.JPEG, tifffile.COMPRESSION.OJPEG)


def _decoded_rows(page: Any, rows: slice) -> np.ndarray:
    """From the strips or the tiles that hold them, and no others."""
    key = page.keyframe
    (length, width), (planes, depth, height, columns, count) = segment_shape(key), key.shaped
    grid = np.arange(math.prod(key.chunked)).reshape(-1, -(-height // length), -(-columns // width))
    wanted = grid[:, rows.start // length : -(-rows.stop // length)].ravel().tolist()
    places = ([each[i] for i in wanted] for each in (page.dataoffsets, page.databytecounts))
    values = np.full((planes, depth, rows.stop - rows.start, columns, count), key.nodata, key.dtype)
    tables = {"jpegtables": page.jpegtables, "jpegheader": key.jpegheader}
    for content, at in page.parent.filehandle.read_segments(*places):
        segment, (plane, front, top, left, _), _ = key.decode(content, wanted[at], **tables)
        if segment is None:
            continue
        if key.compression == tifffile.COMPRESSION.LERC and key.dtype.kind == "f":
            segment = _with_nans(content, segment)
        kept = segment[
            : depth - front, max(rows.start - top, 0) : rows.stop - top, : columns - left
        ]
        corner = values[plane, front:, max(top - rows.start, 0) :, left:]
        corner[*map(slice, kept.shape)] = kept
    return values


def _with_nans(content: bytes, segment: np.ndarray) -> np.ndarray:
    """LERC stores NaN as masks, which tifffile does not apply. With several, bands come first."""
    values, is_valid = imagecodecs.lerc_decode(content, masks=True)
    if is_valid is None:
        return segment
    if is_valid.ndim == 3:
        values, is_valid = np.moveaxis(values, 0, 2), np.moveaxis(is_valid, 0, 2)
    return np.where(np.atleast_3d(is_valid), np.atleast_3d(values), np.nan)[None]


def stored_rows(series: Any, index: int, rows: slice) -> np.ndarray:
    """Some rows of one of a series' pages, as [depth, rows, width, samples]."""
    page = series[index if series.dataoffset is None else 0]
    file, key = page.parent.filehandle, page.keyframe
    with contextlib.closing(file) if file.closed else contextlib.nullcontext():
        file.open()  # for this page alone, so that a folder of stacks holds no files open
        if key.is_final and page.is_contiguous:
            offset = page.dataoffsets[0] + index * key.nbytes * (series.dataoffset is not None)
            layout = lazy.Layout(
                key.shaped, key.dtype.newbyteorder(page.parent.byteorder), [offset]
            )
            values = layout.read(file, (ALL, ALL, rows))
        elif (
            rows.stop - rows.start < key.imagelength or key.compression == tifffile.COMPRESSION.LERC
        ):
            values = _decoded_rows(page, rows)
        else:
            values = page.asarray(squeeze=False).reshape(key.shaped)
    return np.moveaxis(values, 0, -1).reshape(*values.shape[1:4], -1)


def _fractions(page: Any, name: str, default: tuple[float, ...]) -> np.ndarray:
    pairs = np.reshape(page.tags.valueof(name, ()), (-1, 2))
    return pairs[:, 0] / pairs[:, 1] if len(pairs) == len(default) else np.array(default)


def _is_raw_ycbcr(page: Any) -> bool:
    """Whether its samples are YCbCr that no JPEG decoder turns into RGB."""
    is_converted = page.compression in _JPEGS and page.planarconfig == 1
    return page.photometric == _Kind.YCBCR and not is_converted


def _from_ycbcr(samples: np.ndarray, page: Any) -> np.ndarray:
    """By section 21 of the TIFF specification."""
    red, green, blue = _fractions(page, "YCbCrCoefficients", (0.299, 0.587, 0.114))
    top = color.white_of(samples.dtype)
    middle = (top + 1) // 2
    reference = _fractions(page, "ReferenceBlackWhite", (0, top, middle, top, middle, top))
    black, white = reference.reshape(3, 2).T
    gains = np.array([top, middle - 1, middle - 1]) / (white - black) / top
    to_red, to_blue = np.array([1, 0, 2 - 2 * red]), np.array([1, 2 - 2 * blue, 0])
    to_green = (np.array([1, 0, 0]) - red * to_red - blue * to_blue) / green
    matrix = (np.array([to_red, to_green, to_blue]) * gains).astype(np.float32)
    rgb = (samples[..., :3] - black.astype(np.float32)) @ matrix.T
    return np.concatenate([color.from_float(rgb, samples.dtype), samples[..., 3:]], axis=2)


def _from_palette(indices: np.ndarray, page: Any, no_data: float | None) -> np.ndarray:
    table = page.colormap.T >> (8 if page.colormap.max() > 255 else 0)
    table = table[:, :1] if (table == table[:, :1]).all() else table  # a palette of grays
    if no_data is not None and indices.shape[2] == 1:
        table = np.column_stack([table, 255 * (np.arange(len(table)) != no_data)])
    shown = table.astype(np.uint8)[indices[..., 0].astype(np.uint16)]
    return np.concatenate([shown, indices[..., 1:].astype(np.uint8)], axis=2)


def check_kind(page: Any) -> None:
    kind, count = page.photometric, page.samplesperpixel
    most_extra = MOST_CHANNELS if kind in (_Kind.MINISBLACK, _Kind.RGB) else 1
    is_known = kind in _COLORS and 0 <= count - _COLORS[kind] <= most_extra
    if not (is_known or page.is_lsm) or count > MOST_CHANNELS:
        layout = f"pixels that are {count} samples of {getattr(kind, 'name', kind)}"
        raise interface.UnsupportedError(layout, "save it as gray, RGB or CMYK")
    is_subsampled = tuple(page.tags.valueof("YCbCrSubSampling", (1, 1))) != (1, 1)
    if _is_raw_ycbcr(page) and is_subsampled:
        raise interface.UnsupportedError("YCbCr with subsampled planes", "save it as RGB")
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        name = getattr(page.compression, "name", page.compression)
        raise interface.UnsupportedError(f"compression {name}", "save it with Deflate or LZW")


def is_inverted(page: Any) -> bool:
    return bool(page.photometric == _Kind.MINISWHITE)


def as_colors(samples: np.ndarray, page: Any, is_data: bool, has_table: bool) -> Picture:
    """One slice. `is_data` keeps measurements at their values: neither stretched nor inverted."""
    kind, no_data = page.photometric, maps.no_data(page)
    if page.is_lsm:  # it calls any number of channels RGB
        return Picture(Image(samples, "YXS", band_roles(samples.shape[2])))
    if kind == _Kind.PALETTE and not has_table:
        return Picture.of(_from_palette(samples, page, no_data))
    bits = page.bitspersample
    if isinstance(bits, tuple):  # such as 5, 6 and 5, which tifffile has stretched
        bits = 8 * samples.itemsize
    if samples.dtype.kind == "b" or (samples.dtype.kind == "u" and bits < 16 and not is_data):
        samples = colors.filling_their_type(samples, 2**bits - 1)
    if _is_raw_ycbcr(page):
        samples = _from_ycbcr(samples, page)
    if tuple(page.extrasamples) == (tifffile.EXTRASAMPLE.ASSOCALPHA,):
        samples = colors.with_straight_alpha(samples)
    if kind == _Kind.SEPARATED:
        return colors.from_cmyk(samples, page.iccprofile)
    if is_negative := is_inverted(page) and not is_data:
        samples = np.dstack([~samples[..., :1], samples[..., 1:]])
    picture, extra = Picture.of(samples, no_data=no_data), samples.shape[2] - _COLORS[kind]
    if is_negative and bits > 1:
        picture = picture.noting("it shows zero as white, so its values are inverted")
    if extra > 1 or (extra == 1 and not any(page.extrasamples or [kind == _Kind.RGB])):
        bands = band_roles(samples.shape[2])
        shown_as = (*RGB, *bands[3:]) if kind == _Kind.RGB else None
        picture = picture.replace(image=Image(samples, "YXS", bands), shown_as=shown_as)
    is_lost = not has_table and "ColorMap" in page.tags
    return picture.noting("its colour table is not kept" if is_lost else "")
