"""Which of a TIFF's pages are the picture, and their samples."""

import contextlib
import math
import struct
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import imagecodecs
import numpy as np
import tifffile

from deepcam_jax.formats import interface, lazy, raw
from deepcam_jax.formats.families.unsupported import raw_sensor_data
from deepcam_jax.formats.picture import Annotation
from deepcam_jax.images.image import ALL

_RAW = (tifffile.PHOTOMETRIC.CFA, tifffile.PHOTOMETRIC.LINEAR_RAW)
_MOST_PAGES = 1_000_000
_DESCRIPTION = 270


class Stack(NamedTuple):
    """One series: pages of one kind. With more slices than pages, the rest follow the first."""

    pages: list[Any]
    shape: tuple[int, ...]  # the lengths of the `axes` that stack its slices
    axes: str
    annotation: Annotation | None = None  # the description that gave those
    has_regions: bool = False
    # If tifffile was given an array: its shape, its axes, and whether it named them.
    array: tuple[tuple[int, ...], str, bool] | None = None

    @classmethod
    def of(cls, pages: list[Any], sides: Mapping[str, int], *described: Any) -> Self:
        """Without the axes of length one."""
        axes = "".join(axis for axis, side in sides.items() if side > 1)
        return cls(pages, tuple(sides[axis] for axis in axes), axes, *described)

    @property
    def slices(self) -> int:
        return math.prod(self.shape)


def _codes(page: Any) -> list[int]:
    """Of all its tags, even those that tifffile drops because they lead out of the file."""
    file, sizes = page.parent.filehandle, page.parent.tiff
    file.seek(page.offset)
    (count,) = struct.unpack(sizes.tagnoformat, file.read(sizes.tagnosize))
    entries = file.read(count * sizes.tagsize)
    return np.frombuffer(entries, f"{sizes.byteorder}u2")[:: sizes.tagsize // 2].tolist()


def all_pages(file: Any) -> list[Any]:
    pages, seen = list[Any](), set()
    try:
        for page in file.pages:
            if page.offset in seen or len(pages) > _MOST_PAGES:
                raise ValueError("its pages run in a circle")
            seen.add(page.offset)
            pages.append(page.aspage())
    except Exception:
        with lazy.at(f"page {len(pages) + 1}"):
            raise
    if not pages:
        raise EOFError("it has no pages")
    # tifffile stops without an error where the chain of pages leads out of the file.
    file.filehandle.seek(file.pages.next_page_offset)
    (following,) = struct.unpack(file.tiff.offsetformat, file.filehandle.read(file.tiff.offsetsize))
    if following >= file.filehandle.size:
        raise EOFError(f"it ends after page {len(pages)}")
    if _DESCRIPTION in _codes(pages[0]) and _DESCRIPTION not in pages[0].tags:
        raise EOFError("it ends in or before its description, which gives its axes")
    if any(page.photometric in _RAW for page in [*pages, *(pages[0].pages or ())]):
        raise raw_sensor_data()
    return pages


def _area(page: Any) -> int:
    return int(page.imagewidth * page.imagelength)


def layout(page: Any) -> tuple[Any, ...]:
    return page.shaped, page.dtype, page.photometric, page.bitspersample


def _is_preview(page: Any, full: Any) -> bool:
    """Slide scanners and some editors do not mark theirs."""
    stretch = page.imagewidth * full.imagelength / max(page.imagelength * full.imagewidth, 1)
    return page.is_reduced or (abs(stretch - 1) < 0.05 and 3.9 * _area(page) < _area(full))


def _slices_behind(file: Any, page: Any) -> int:
    """ImageJ and MetaMorph may store a whole stack behind a single page."""
    if file.is_imagej:
        return int(file.imagej_metadata.get("images", 1))
    if file.is_stk:
        return math.prod(file.series[0].shape) // max(page.size, 1)
    return 1


def plain_stack(file: Any, pages: list[Any]) -> Stack:
    """The full-size pages of a file that does not describe its series."""
    pictures = [page for page in pages if not page.is_mask] or pages
    full = max(pictures, key=lambda page: (_area(page), not page.is_reduced))
    alike = [x for x in pictures if layout(x) == layout(full) and x.is_reduced <= full.is_reduced]
    others = [page for page in pictures if layout(page) != layout(full)]
    if not all(file.is_svs or _is_preview(page, full) for page in others):
        what = f"it has {len(pictures)} pages of different sizes or kinds"
        raise interface.UnsupportedError(what, interface.SPLIT_IT)
    return Stack.of(alike, {"I": max(len(alike), _slices_behind(file, full)) * full.imagedepth})


def without_previews(stacks: list[Stack], pages: list[Any]) -> list[Stack]:
    """The stacks other than masks and previews, or none if a larger page would be left out."""
    full = max(pages, key=_area)
    pictures = [one for one in stacks if not (one.pages[0].is_mask or one.pages[0].is_reduced)]
    kept = [one for one in pictures if one.slices > 1 or not _is_preview(one.pages[0], full)]
    return kept if any(_area(one.pages[0]) == _area(full) for one in kept) else []


def _segment_shape(page: Any) -> tuple[int, int]:
    """The rows and the columns of a strip or a tile."""
    rows = page.tilelength or page.rowsperstrip or page.imagelength
    return min(rows, page.imagelength), page.tilewidth or page.imagewidth


def _needs_masks(page: Any) -> bool:
    return bool(page.compression == tifffile.COMPRESSION.LERC and page.dtype.kind == "f")


def _missing_pixels(page: Any, size: int) -> str | None:
    ends = np.add(page.dataoffsets, page.databytecounts, dtype=float)
    if len(ends) < math.prod(page.chunked) and not page.is_contiguous:
        return "it lists too few strips or tiles"
    if page.compression == 1 and not page.is_tiled:  # some programs overstate their last strip
        needed = page.size * np.mean(page.bitspersample) // 8
        ends = ends.clip(None, max(page.dataoffsets) + needed - sum(page.databytecounts[:-1]))
    return "its pixels end early" if ends.max() > size else None


def check(stack: Stack, max_pixels: int) -> None:
    """Refuses, from their headers alone, pages that are too large or cannot be read whole."""
    first, size = stack.pages[0], stack.pages[0].parent.filehandle.size
    bands = first.samplesperpixel
    interface.check_regions(first.imagewidth, first.imagelength, max_pixels, stack.slices, bands)
    if not first.is_final or first.nbytes > size:  # a strip or a tile is decoded whole
        rows = first.imagelength if _needs_masks(first) else _segment_shape(first)[0]
        interface.check_size(first.imagewidth, rows, max_pixels, first.imagedepth, bands)
    if first.dtype is None or first.dtype.kind == "c" or first.dtype.name.endswith("int64"):
        kind = first.dtype or f"{first.bitspersample} bits"
        raise interface.UnsupportedError(f"samples of {kind}", "save them as floats")
    if (count := stack.slices // first.imagedepth) != len(stack.pages):
        is_run = first.is_final and len(stack.pages) == 1
        if not is_run or first.dataoffsets[0] + count * first.nbytes > size:
            whole = (size - first.dataoffsets[0]) // first.nbytes if is_run else len(stack.pages)
            raise EOFError(f"it has {max(whole, 0)} of its {stack.slices} slices")
    for page in stack.pages:
        interface.check_size(page.tilewidth, page.tilelength, max_pixels, page.tiledepth, bands)
        if fault := _missing_pixels(page, size):
            interface.check_size(page.imagewidth, page.imagelength, max_pixels, 1, bands)
            raise EOFError(f"{fault}, in page {page.index + 1}" if stack.pages[1:] else fault)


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


def _decoded_rows(page: Any, rows: slice) -> np.ndarray:
    """From the strips or the tiles that hold them, and no others."""
    (length, width), (planes, depth, height, columns, count) = _segment_shape(page), page.shaped
    grid = np.arange(math.prod(page.chunked)).reshape(
        -1, -(-height // length), -(-columns // width)
    )
    wanted = grid[:, rows.start // length : -(-rows.stop // length)].ravel().tolist()
    places = ([each[i] for i in wanted] for each in (page.dataoffsets, page.databytecounts))
    values = np.full(
        (planes, depth, rows.stop - rows.start, columns, count), page.nodata, page.dtype
    )
    tables = {"jpegtables": page.jpegtables, "jpegheader": page.jpegheader}
    for content, at in page.parent.filehandle.read_segments(*places, lock=contextlib.nullcontext()):
        segment, (plane, front, top, left, _), _ = page.decode(content, wanted[at], **tables)
        if segment is not None:
            kept = segment[
                : depth - front, max(rows.start - top, 0) : rows.stop - top, : columns - left
            ]
            corner = values[plane, front:, max(top - rows.start, 0) :, left:]
            corner[*map(slice, kept.shape)] = kept
    return values


def samples(stack: Stack, index: int, rows: slice) -> np.ndarray:
    """Some rows of a page's samples as they are stored, as [depth, rows, width, samples]."""
    page = stack.pages[min(index, len(stack.pages) - 1)]
    file, key = page.parent.filehandle, (ALL, ALL, rows)
    with file.lock, contextlib.closing(file) if file.closed else contextlib.nullcontext():
        file.open()  # for this page alone, so that a folder of stacks holds no files open
        if page.is_final:
            offset = page.dataoffsets[0] + index * page.nbytes * (index >= len(stack.pages))
            dtype = page.dtype.newbyteorder(page.parent.byteorder)
            values = raw.Layout(page.shaped, dtype, [offset]).read(file, key)
        elif rows.stop - rows.start < page.imagelength and not _needs_masks(page):
            values = _decoded_rows(page, rows)
        else:
            values = page.asarray(squeeze=False, lock=contextlib.nullcontext())
            if _needs_masks(page):
                _restore_nans(values, page)
            values = values.reshape(page.shaped)[key]
    return np.moveaxis(values, 0, -1).reshape(*values.shape[1:4], -1)
