"""What a TIFF's samples mean."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO
from xml.etree import ElementTree

import numpy as np
import tifffile

from deepcam_jax.formats import colors, interface, metadata
from deepcam_jax.formats.families.tiff import calibration, imagej, maps, ome, pages, shaped, tags
from deepcam_jax.formats.lazy import LazyArray
from deepcam_jax.formats.picture import Picture
from deepcam_jax.images import color, regions
from deepcam_jax.images.image import ALL, MOST_CHANNELS, RGB, Image, band_roles

_Kind = tifffile.PHOTOMETRIC
_COLORS = {_Kind.MINISWHITE: 1, _Kind.MINISBLACK: 1, _Kind.PALETTE: 1}
_COLORS |= {_Kind.RGB: 3, _Kind.YCBCR: 3, _Kind.SEPARATED: 4}
_COPIES_NOTE = "its smaller copies, such as thumbnails, are not kept"
_JPEGS = (tifffile.COMPRESSION.JPEG, tifffile.COMPRESSION.OJPEG)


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
    if no_data is not None and indices.shape[2] == 1:
        table = np.column_stack([table, 255 * (np.arange(len(table)) != no_data)])
    shown = table.astype(np.uint8)[indices[..., 0].astype(np.uint16)]
    return np.concatenate([shown, indices[..., 1:].astype(np.uint8)], axis=2)


def _check_kind(page: Any) -> None:
    kind, count = page.photometric, page.samplesperpixel
    most_extra = MOST_CHANNELS if kind in (_Kind.MINISBLACK, _Kind.RGB) else 1
    if kind not in _COLORS or count > MOST_CHANNELS or not 0 <= count - _COLORS[kind] <= most_extra:
        layout = f"pixels that are {count} samples of {getattr(kind, 'name', kind)}"
        raise interface.UnsupportedError(layout, "save it as gray, RGB or CMYK")
    is_subsampled = tuple(page.tags.valueof("YCbCrSubSampling", (1, 1))) != (1, 1)
    if _is_raw_ycbcr(page) and is_subsampled:
        raise interface.UnsupportedError("YCbCr with subsampled planes", "save it as RGB")
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        name = getattr(page.compression, "name", page.compression)
        raise interface.UnsupportedError(f"compression {name}", "save it with Deflate or LZW")


def _as_colors(samples: np.ndarray, page: Any, is_data: bool, has_table: bool) -> Picture:
    """One slice. `is_data` keeps integers of an odd depth at their values, as measurements."""
    kind, no_data = page.photometric, maps.no_data(page)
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
    if kind == _Kind.MINISWHITE:
        gray = samples[..., :1]
        samples = np.dstack([1 - gray if gray.dtype.kind == "f" else ~gray, samples[..., 1:]])
    picture, extra = Picture.of(samples, no_data=no_data), samples.shape[2] - _COLORS[kind]
    if extra > 1 or (extra == 1 and not any(page.extrasamples or [kind == _Kind.RGB])):
        bands = band_roles(samples.shape[2])
        shown_as = (*RGB, *bands[3:]) if kind == _Kind.RGB else None
        picture = picture.replace(image=Image(samples, "YXS", bands), shown_as=shown_as)
    is_lost = not has_table and "ColorMap" in page.tags
    return picture.noting(*["its colour table is not kept"] * is_lost)


def _arranged(stack: pages.Stack, read_slice: Callable[[int, slice], Picture]) -> Picture:
    """The whole stack, in the shape that tifffile gives it."""
    page, height = stack.pages[0], stack.pages[0].imagelength
    is_lazy = stack.slices > 1 or regions.is_large(height, page.imagewidth, page.samplesperpixel)
    first = read_slice(0, slice(0, 1 if is_lazy else height))
    plane = first.image
    is_stored = len(plane.roles) == page.samplesperpixel
    own = "YX" if len(plane.roles) == 1 else "SYX" if is_stored and page.shaped[0] > 1 else "YXS"
    sides = {"Y": height, "X": page.imagewidth, "S": len(plane.roles)}
    shape, axes = (*stack.shape, *map(sides.__getitem__, own)), stack.axes + own
    are_stains = page.is_imagej and plane.dtype != np.uint8
    if stack.array and is_stored:
        shape, axes, is_named = stack.array
        are_stains = own == "SYX" and not is_named  # tifffile stores any three or four planes so

    def read(index: int, rows: slice) -> np.ndarray:
        values = (read_slice(index, rows) if is_lazy else first).image.plane()
        return np.moveaxis(values, 2, 0) if own == "SYX" else values

    pixels = LazyArray(
        shape, plane.dtype, len(stack.shape), len(stack.shape) + own.index("Y"), read
    )
    image = Image.of(pixels if is_lazy else read(0, ALL).reshape(shape), axes)
    if image.channel_axis == "S" and len(image.roles) == len(plane.roles) and not are_stains:
        return first.replace(image=image._replace(roles=plane.roles))
    is_shown = len(image.roles) == len(plane.roles) > 1
    shown_as = (first.shown_as or plane.roles) if is_shown else None
    image = image._replace(roles=band_roles(len(image.roles))) if are_stains else image
    return first.replace(image=image, shown_as=shown_as)


def _picture(stack: pages.Stack, file: BinaryIO, max_pixels: int) -> Picture:
    page, description = stack.pages[0], stack.annotation
    tags.check_sizes(page)
    pages.check(stack, max_pixels)
    _check_kind(page)
    position = maps.annotations(page)
    # Programs for maps ignore the orientation, and so do their coordinates.
    orientation = 1 if position else page.tags.valueof("Orientation", 1)
    tables = calibration.lookup_tables(stack.pages, is_described=description is not None)
    is_data = bool(position or tables or (description and description.name) or stack.shape[1:])
    if orientation in range(2, 9):  # it is turned in memory
        sizes = stack.slices, page.samplesperpixel
        interface.check_size(page.imagewidth, page.imagelength, max_pixels, *sizes)

    @functools.lru_cache(maxsize=int(page.imagedepth > 1))
    def decoded(number: int, top: int, bottom: int) -> np.ndarray:
        return pages.samples(stack, number, slice(top, bottom))

    def read_slice(index: int, rows: slice) -> Picture:
        number, depth = divmod(index, page.imagedepth)
        samples = decoded(number, rows.start, rows.stop)[depth]
        return _as_colors(samples, page, is_data, has_table=bool(tables))

    picture = tags.with_tags(_arranged(stack, read_slice), page, file)
    resolution = calibration.resolution(page, is_turned=orientation in (5, 6, 7, 8))
    annotations = (*position, *resolution, *tables, *filter(None, [description]))
    picture = picture.noting(*["its regions of interest are not kept"] * stack.has_regions)
    return metadata.settled(picture.replace(annotations=annotations), orientation)


def _stacks(file: Any) -> tuple[list[pages.Stack], list[str]]:
    """The file's series, and notes on what they leave out."""
    listed, first, notes = pages.all_pages(file), file.pages.first, []
    every, stacks = [*listed, *(first.pages or ())], []
    if ome.SIGNATURE.search(first.description):
        try:
            stacks = ome.stacks(first.description, listed)
        except IndexError:
            notes.append("its OME description is of other files too, and is left out")
        except (ElementTree.ParseError, KeyError, ValueError, ZeroDivisionError):
            notes.append("its OME description could not be read, and is left out")
    elif file.is_imagej:
        stacks = [imagej.described(file, pages.plain_stack(file, every))]
    elif first.is_svs:
        notes.append("the slide scanner's description, with its calibration, is not kept")
    else:
        stacks = shaped.stacks(listed)
    stacks = pages.without_previews(stacks, every) or [pages.plain_stack(file, every)]
    kept = {page.offset for stack in stacks for page in stack.pages}
    for is_mask in sorted({page.is_mask for page in every if page.offset not in kept}):
        notes.append("its mask is not kept" if is_mask else _COPIES_NOTE)
    return stacks, notes


def read(file: BinaryIO, max_pixels: int) -> Picture:
    """A stack is left in its file, which is opened again by name for each page."""
    source = Path(file.name) if hasattr(file, "name") else file
    # Without these readers, tifffile opens no other file that this one names.
    with tifffile.TiffFile(source, is_ome=False, is_mmstack=False, is_ndtiff=False) as tiff:
        tiff.filehandle.set_lock(True)
        stacks, notes = _stacks(tiff)
        first, *others = (_picture(stack, file, max_pixels) for stack in stacks)
    return first.replace(other_series=tuple(others)).noting(*notes)
