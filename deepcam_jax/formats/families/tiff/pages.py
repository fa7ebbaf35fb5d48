"""Which of a TIFF's pages are the picture, and their samples."""

import math
import struct
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
import tifffile

from deepcam_jax.formats import interface
from deepcam_jax.formats.families.unsupported import raw_sensor_data

_RAW = (tifffile.PHOTOMETRIC.CFA, tifffile.PHOTOMETRIC.LINEAR_RAW)
_MOST_PAGES = 1_000_000


class Stack(NamedTuple):
    """Pages of one shape. If there are more `slices` than pages, the rest follow the first."""

    pages: list[Any]
    slices: int
    notes: tuple[str, ...]


def _all_pages(file: Any) -> list[Any]:
    pages, seen = list[Any](), set()
    for page in file.pages:
        if page.offset in seen or len(pages) > _MOST_PAGES:
            raise ValueError("its pages run in a circle")
        seen.add(page.offset)
        pages.append(page.aspage())
    if not pages:
        raise EOFError("it has no pages")
    # tifffile stops without an error where the chain of pages leads out of the file.
    file.filehandle.seek(file.pages.next_page_offset)
    (following,) = struct.unpack(file.tiff.offsetformat, file.filehandle.read(file.tiff.offsetsize))
    if following >= file.filehandle.size:
        raise EOFError(f"it ends after page {len(pages)}")
    return [*pages, *(pages[0].pages or ())]


def _area(page: Any) -> int:
    return int(page.imagewidth * page.imagelength)


def _layout(page: Any) -> tuple[Any, ...]:
    return page.shaped, page.dtype, page.photometric, page.bitspersample


def _is_preview(page: Any, full: Any) -> bool:
    """Slide scanners and some editors do not mark theirs."""
    stretch = page.imagewidth * full.imagelength / max(page.imagelength * full.imagewidth, 1)
    return page.is_reduced or (abs(stretch - 1) < 0.05 and 3.9 * _area(page) < _area(full))


def _slices_behind(file: Any, page: Any) -> int:
    """ImageJ, MetaMorph and tifffile may store a whole stack behind a single page."""
    if file.is_imagej:
        return int(file.imagej_metadata.get("images", 1))
    if file.is_stk or file.is_shaped:
        return math.prod(file.series[0].shape) // max(page.size, 1)
    return 1


def full_size_pages(file: Any, max_pixels: int) -> Stack:
    pages = _all_pages(file)
    if any(page.photometric in _RAW for page in pages):
        raise raw_sensor_data()
    pictures = [page for page in pages if not page.is_mask] or pages
    full = max(pictures, key=lambda page: (_area(page), not page.is_reduced))
    alike = [x for x in pictures if _layout(x) == _layout(full) and x.is_reduced <= full.is_reduced]
    others = [page for page in pictures if _layout(page) != _layout(full)]
    if not all(file.is_svs or _is_preview(page, full) for page in others):
        raise interface.UnsupportedError(
            f"it has {len(pictures)} pages of different sizes or kinds", "split it first"
        )
    slices = max(len(alike), _slices_behind(file, full)) * full.imagedepth
    width, height, bands = full.imagewidth, full.imagelength, full.samplesperpixel
    interface.check_size(width, height, max_pixels, slices, bands)
    for page in alike:
        interface.check_size(page.tilewidth, page.tilelength, max_pixels, page.tiledepth, bands)
    notes = ["its smaller copies, such as thumbnails, are not kept"] * (len(alike) < len(pictures))
    notes += ["its mask is not kept"] * (len(pictures) < len(pages))
    return Stack(alike, slices, tuple(notes))


def _checked(page: Any, size: int) -> Any:
    ends = np.add(page.dataoffsets, page.databytecounts, dtype=float)
    if len(ends) < math.prod(page.chunked) and not page.is_contiguous:
        raise EOFError("it lists too few strips or tiles")
    if page.compression != 1 and ends.max() > size:
        raise EOFError("its pixels end early")
    return page


def _restore_nans(target: np.ndarray, page: Any) -> None:
    """LERC stores NaN as masks, which tifffile does not apply. With several, bands come first."""
    stored = page.parent.filehandle.read_segments(page.dataoffsets, page.databytecounts)
    for content, index in stored:
        if not content:
            continue
        values, is_valid = imagecodecs.lerc_decode(content, masks=True)
        if is_valid is None:
            continue
        if is_valid.ndim == 3:
            values, is_valid = np.moveaxis(values, 0, 2), np.moveaxis(is_valid, 0, 2)
        whole = np.where(np.atleast_3d(is_valid), np.atleast_3d(values), np.nan)
        plane, depth, top, left, _ = page.decode(None, index)[1]
        part = target[plane, depth, top : top + len(whole), left : left + whole.shape[1]]
        part[:] = whole[: len(part), : part.shape[1]]


def samples(file: Any, stack: Stack) -> np.ndarray:
    """[slices, height, width, samples], as they are stored."""
    first, size = stack.pages[0], file.filehandle.size
    planes, depth, height, width, interleaved = first.shaped
    if first.dtype is None or first.dtype.kind == "c" or first.dtype.name.endswith("int64"):
        kind = first.dtype or f"{first.bitspersample} bits"
        raise interface.UnsupportedError(f"samples of {kind}", "save them as floats")
    values = np.empty((stack.slices // depth, *first.shaped), first.dtype)
    if len(values) == len(stack.pages):
        for target, page in zip(values, stack.pages, strict=True):
            target[:] = _checked(page, size).asarray(squeeze=False)
            if page.compression == tifffile.COMPRESSION.LERC and values.dtype.kind == "f":
                _restore_nans(target, page)
    elif first.is_final and len(stack.pages) == 1:
        file.filehandle.seek(first.dataoffsets[0])
        file.filehandle.read_array(file.byteorder + values.dtype.char, values.size, out=values)
    else:
        raise EOFError(f"it has {len(stack.pages)} of its {stack.slices} slices")
    return np.moveaxis(values, 1, -1).reshape(stack.slices, height, width, planes * interleaved)
