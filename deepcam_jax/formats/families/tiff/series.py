"""Which of the series that tifffile finds are pictures, and whether they are whole."""

import math
import re
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np
import tifffile

from deepcam_jax.formats import interface
from deepcam_jax.formats.families.unsupported import raw_sensor_data
from deepcam_jax.formats.lazy import at

_RAW = (tifffile.PHOTOMETRIC.CFA, tifffile.PHOTOMETRIC.LINEAR_RAW)
_OF_A_SLIDE = ("Label", "Macro", "Thumbnail", "thumbnail", "Map", "Overview")
_DESCRIPTION, _MOST_TAGS = 270, 4096


def _page_at(file: Any, offset: int) -> tuple[np.ndarray, int]:
    """The codes of a page's tags, and where the next page lies."""
    handle, sizes = file.filehandle, file.tiff
    handle.seek(offset)
    (count,) = struct.unpack(sizes.tagnoformat, handle.read(sizes.tagnosize))
    if count > _MOST_TAGS:  # tifffile takes this for the end
        return np.empty(0), 0
    codes = np.frombuffer(handle.read(count * sizes.tagsize), f"{sizes.byteorder}u2")
    (following,) = struct.unpack(sizes.offsetformat, handle.read(sizes.offsetsize))
    return codes[:: sizes.tagsize // 2], following


def check_chain(file: Any) -> None:
    """tifffile passes over what lies beyond the end of the file, and follows a loop for ever."""
    if not file.pages:
        raise EOFError("it has no pages")
    offset, seen = file.pages.first.offset, set[int]()
    codes, _ = _page_at(file, offset)
    while 0 < offset < file.filehandle.size and offset not in seen:
        seen.add(offset)
        with at(f"page {len(seen)}"):
            _, offset = _page_at(file, offset)
    if offset:
        raise EOFError(f"it {'loops' if offset in seen else 'ends'} after page {len(seen)}")
    if _DESCRIPTION in codes and _DESCRIPTION not in file.pages.first.tags:
        raise EOFError("it ends in or before its description, which gives its axes")


def _area(series: Any) -> int:
    return int(series.keyframe.imagewidth * series.keyframe.imagelength)


def page_count(series: Any) -> int:
    return int(series.size // max(series.keyframe.size, 1))


def _pages_to_check(series: Any) -> list[Any]:
    """Pixels that lie in one run are known by its two ends, which spares parsing a long movie."""
    return list(series) if series.dataoffset is None else [series[0], series[-1]]


def is_described_truly(file: Any) -> bool:
    """Whether the series have all the pages that their description claims, and leave none out."""
    levels = [level for whole in file.series for level in whole.levels]
    for series in levels:
        is_said = series.kind != "shaped" or "truncated" in series.keyframe.shaped_description
        is_whole = is_said if series.is_truncated else len(series) == page_count(series)
        if None in _pages_to_check(series) or not is_whole:
            return False
    if sum(len(series) for series in file.series if not series.is_multifile) == len(file.pages):
        return True
    used = {page.offset for series in levels for page in series if page.parent is file}
    file.pages.useframes, shapes = False, {series.keyframe.shape for series in file.series}
    unused = (page.aspage() for page in file.pages if page.offset not in used)
    return not any(page.shape in shapes and not page.is_reduced for page in unused)


def _is_preview(series: Any, full: Any) -> bool:
    """As the file marks or names it. Its shape counts only in a file that describes no series."""
    page, whole = series.keyframe, full.keyframe
    stretch = page.imagewidth * whole.imagelength / max(page.imagelength * whole.imagewidth, 1)
    least_ratio = 3.9 if page.is_tiled else 15  # of a pyramid's level, or of a thumbnail
    is_copy = abs(stretch - 1) < 0.05 and least_ratio * _area(series) < _area(full)
    is_named = series.name in _OF_A_SLIDE and _area(series) < _area(full)
    is_extra = is_named or (is_copy and series.kind not in ("ome", "shaped"))
    return page.is_reduced or page.is_mask or (is_extra and page_count(series) == 1)


def pictures(file: Any) -> list[Any]:
    """The series other than masks and previews. Lone pages that are all alike make one stack."""
    pages = [*(series.keyframe for series in file.series), *(file.pages.first.pages or ())]
    if any(page.photometric in _RAW for page in pages):
        raise raw_sensor_data()
    full = max(file.series, key=lambda x: (not x.keyframe.is_mask, _area(x), x.size))
    is_plain = full.kind == "generic"
    # In a plain file, tifffile takes any pages of half the size for a level of a pyramid.
    every = (x for series in file.series for x in (series.levels if is_plain else [series]))
    kept = [series for series in every if series is full or not _is_preview(series, full)]
    keys = [series.keyframe for series in kept]
    layouts = {(x.shaped, x.dtype, x.photometric, x.shaped_description) for x in keys}
    if is_plain and len(layouts) > 1:
        what = f"it has {sum(map(len, kept))} pages of different sizes or kinds"
        raise interface.UnsupportedError(what, interface.SPLIT_IT)
    is_alike = len(layouts) == len({x.resolution for x in keys}) == 1
    is_appended = full.kind == "shaped" and is_alike and page_count(full) == 1
    if kept[1:] and (is_appended or is_plain):
        pages = sorted((page for series in kept for page in series), key=lambda x: x.treeindex)
        shape, axes = (len(pages), *keys[0].shape), "I" + keys[0].axes
        return [tifffile.TiffPageSeries(pages, shape, full.dtype, axes, kind="generic")]
    return kept


def left_out(file: Any, kept: list[Any]) -> Iterator[str]:
    offsets = {page.offset for series in kept if series.kind == "generic" for page in series}
    offsets |= {series.keyframe.offset for series in kept}
    for page in (level.keyframe for series in file.series for level in series.levels):
        if page.offset not in offsets:
            yield f"its {'mask is' if page.is_mask else 'thumbnails and overviews are'} not kept"
    for series in (x for x in kept if x.kind in ("generic", "scanimage") and len(x) > 1):
        is_repeated = series[1].aspage().description in ("", series.keyframe.description)
        if series.kind == "scanimage" or not is_repeated:
            yield "the descriptions of its later pages, such as their time stamps, are not kept"


def check_whole(series: Any, max_pixels: int) -> None:
    """Refuses, from their headers alone, pages that are too large or cannot be read whole."""
    key, size = series.keyframe, series.keyframe.parent.filehandle.size
    width, height, bands = key.imagewidth, key.imagelength, key.samplesperpixel
    interface.check_regions(width, height, max_pixels, page_count(series) * key.imagedepth, bands)
    interface.check_size(key.tilewidth, key.tilelength, max_pixels, key.tiledepth, bands)
    if not key.is_final or key.nbytes > size:  # a strip or a tile is decoded whole
        rows = height if key.compression == tifffile.COMPRESSION.LERC else segment_shape(key)[0]
        interface.check_size(width, rows, max_pixels, key.imagedepth, bands)
    if key.dtype is None or key.dtype.kind == "c" or key.dtype.name.endswith("int64"):
        kind = key.dtype or f"{key.bitspersample} bits"
        raise interface.UnsupportedError(f"samples of {kind}", "save them as floats")
    said = re.search(r"^images=(\d+)", key.imagej_description or "", re.M)
    claimed = int(said[1]) if said and series.kind != "ome" else 1
    found = (size - series.dataoffset) // key.nbytes if series.is_truncated else len(series)
    if found < page_count(series) or page_count(series) * bands < claimed:
        raise EOFError(f"it has {max(found, 0)} of its {max(claimed, page_count(series))} slices")
    for page in _pages_to_check(series):
        ends = np.add(page.dataoffsets, page.databytecounts, dtype=float)
        if key.compression == 1 and not key.is_tiled:  # some programs overstate their last strip
            needed = key.size * np.mean(key.bitspersample) // 8
            ends = ends.clip(None, max(page.dataoffsets) + needed - sum(page.databytecounts[:-1]))
        is_short = len(ends) < math.prod(page.keyframe.chunked) and not key.is_contiguous
        if is_short or ends.max() > page.parent.filehandle.size:
            interface.check_size(width, height, max_pixels, 1, bands)
            raise EOFError(f"the pixels of page {page.index + 1} end early")


def segment_shape(page: Any) -> tuple[int, int]:
    """The rows and the columns of a strip or a tile."""
    rows = page.tilelength or page.rowsperstrip or page.imagelength
    return min(rows, page.imagelength), page.tilewidth or page.imagewidth
