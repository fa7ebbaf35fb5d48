"""Makes a picture of each series of a TIFF, with the axes and the calibration that it states."""

import contextlib
import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO
from xml.etree import ElementTree

import numpy as np
import tifffile
from tifffile.tifffile import shaped_description_metadata

from deepcam_jax.formats import interface, metadata, ome_xml
from deepcam_jax.formats.calibration import Calibration, Channel, spacings
from deepcam_jax.formats.families.tiff import imagej, maps, ome, samples, tags
from deepcam_jax.formats.families.tiff import series as tiff_series
from deepcam_jax.formats.lazy import LazyArray
from deepcam_jax.formats.picture import Native, Picture
from deepcam_jax.images import regions
from deepcam_jax.images.image import ALL, Image, band_roles

_METRIC_UNITS = {3: "cm", 4: "mm", 5: "µm"}  # dots to the inch are a size in print
# These readers would open other files unchecked, or take unlike pages to be alike.
_OFF: dict[str, Any] = {"is_mmstack": False, "is_ndtiff": False, "is_uniform": False}


def _shape_and_axes(series: Any) -> tuple[tuple[int, ...], str, int]:
    """Those of the series, and how many of the first stack its slices."""
    page, shape = series.keyframe, tuple(series.shape)
    sides = {axis: side for axis, side in zip(page.axes, page.shape, strict=True) if axis != "Z"}
    for count in range(len(shape) - len(sides), -1, -1):  # it may end in axes of length one
        if shape[count:] == (*sides.values(), *[1] * (len(shape) - count - len(sides))):
            return shape, series.axes.replace("I", "Z" if page.is_imagej else "I"), count
    return (series.size // math.prod(sides.values()), *sides.values()), "I" + "".join(sides), 1


def _arranged(series: Any, read_slice: Callable[[int, slice], Picture], is_named: bool) -> Picture:
    """The whole series. `is_named` says whether the file itself gave the letters of its axes."""
    (shape, axes, count), page = _shape_and_axes(series), series.keyframe
    height, width, is_planar = page.imagelength, page.imagewidth, page.shaped[0] > 1
    is_lazy = math.prod(shape[:count]) > 1 or regions.is_large(height, width, page.samplesperpixel)
    first = read_slice(0, slice(0, 1 if is_lazy else height))
    plane, channels = first.image, len(first.image.roles)
    if channels != page.samplesperpixel:  # a palette or inks have become colours
        shape = (*shape[:count], height, width, *[channels] * (channels > 1))
        axes, is_planar = axes[:count] + "YXS"[: len(shape) - count], False

    def read(index: int, rows: slice) -> np.ndarray:
        values = (read_slice(index, rows) if is_lazy else first).image.plane()
        return np.moveaxis(values, 2, 0) if is_planar else values

    pixels = LazyArray(shape, plane.dtype, count, count + is_planar, read)
    image = Image.of(pixels if is_lazy else read(0, ALL).reshape(shape), axes)
    # tifffile stores any three or four planes as colours, and ImageJ any deep channels.
    are_stains = series.kind == "shaped" and is_planar and not is_named
    are_stains |= page.is_imagej and plane.dtype != np.uint8
    if image.channel_axis == "S" and len(image.roles) == channels and not are_stains:
        return first.replace(image=image._replace(roles=plane.roles))
    shown_as = (first.shown_as or plane.roles) if len(image.roles) == channels > 1 else None
    image = image._replace(roles=band_roles(len(image.roles))) if are_stains else image
    return first.replace(image=image, shown_as=shown_as)


def _lookup_tables(series: Any, is_described: bool) -> list[np.ndarray]:
    """One for all pages or one each; none for a true palette, which jumps between colours."""
    page, first = series.keyframe, series.keyframe.colormap
    if first is None or first.shape[0] != 3 or page.samplesperpixel > 1:
        return []
    steps = np.diff(first.astype(int))
    is_table = page.bitspersample > 8 and (steps >= 0).all()
    if is_described:
        is_table = np.abs(steps).mean() < 0.03 * max(first.max(), 1) or series.kind == "ome"
        is_table |= page.photometric != tifffile.PHOTOMETRIC.PALETTE
    is_one = series.is_truncated or series.is_multifile
    found = (frame.aspage().colormap for frame in ([page] if is_one else series) if is_table)
    tables = [first if table is None else table for table in found]
    return tables[:1] if all(np.array_equal(table, first) for table in tables) else tables


def _lsm_calibration(info: dict[str, Any]) -> Calibration:
    axes = spacings(**{x: (round(1e6 * info[f"VoxelSize{x}"], 12), "µm") for x in "XYZ"})
    shown = info.get("ChannelColors") or {}
    pairs = zip(shown.get("ColorNames", ()), shown.get("Colors", ()), strict=False)
    channels = tuple(Channel(name, bytes(color[:3]).hex().upper()) for name, color in pairs)
    return Calibration(axes | spacings(T=(info["TimeIntervall"], "s")), channels)


def _resolution(page: Any, is_turned: bool) -> tuple[tuple[float, float], int] | None:
    """Across and down, and the unit. Programs that do not know it write 1 to the inch."""
    density, unit = page.resolution[:: -1 if is_turned else 1], int(page.resolutionunit)
    is_known = density != (1, 1) or unit > 2 or page.is_imagej
    return (density, unit) if is_known and min(density) > 0 and 1 <= unit <= 5 else None


def _calibration(series: Any, kept: tags.Kept) -> Calibration:
    (across, down), unit = kept.resolution or ((1, 1), 1)
    if kept.imagej:
        return imagej.calibration(kept.imagej, across, down)
    if series.kind == "lsm":
        return _lsm_calibration(series.parent.lsm_metadata)
    metric = _METRIC_UNITS.get(unit)
    return Calibration(spacings(X=(1 / across, metric), Y=(1 / down, metric)))


def _picture(series: Any, file: BinaryIO, tiff: Any, max_pixels: int, xml: Any) -> Picture:
    """`xml` is the root of any OME-XML, and the series' Image in it."""
    page, kind = series.keyframe, series.kind
    tags.check_sizes(page)
    tiff_series.check_whole(series, max_pixels)
    samples.check_kind(page)
    # Programs for maps ignore the orientation, and so do their coordinates.
    orientation = 1 if (position := maps.position(page)) else page.tags.valueof("Orientation", 1)
    if orientation in range(2, 9):  # it is turned in memory
        interface.check_size(
            page.imagewidth, page.imagelength, max_pixels, series.size // page.size
        )
    kept = tags.Kept(
        position,
        _resolution(page, is_turned=orientation in (5, 6, 7, 8)),
        _lookup_tables(series, is_described=kind != "generic"),
        imagej=tiff.imagej_metadata if kind == "imagej" else None,
        ome=xml if kind == "ome" else None,
        shaped=shaped_description_metadata(page.shaped_description) if kind == "shaped" else None,
    )
    # Scanned documents have several pages too, but never of more than 8 bits.
    is_data = bool(kept.names) or kind in ("lsm", "scanimage") or page.dtype.kind in "if"
    is_data |= series.ndim > page.ndim + (page.dtype.itemsize == 1)
    kept = kept._replace(is_inverted=is_data and samples.is_inverted(page))

    @functools.lru_cache(maxsize=int(page.imagedepth > 1))
    def decoded(number: int, top: int, bottom: int) -> np.ndarray:
        return samples.stored_rows(series, number, slice(top, bottom))

    def read_slice(index: int, rows: slice) -> Picture:
        number, depth = divmod(index, page.imagedepth)
        values = decoded(number, rows.start, rows.stop)[depth]
        return samples.as_colors(values, page, is_data, has_table=bool(kept.tables))

    picture = _arranged(series, read_slice, is_named="axes" in (kept.shaped or ()))
    picture = tags.with_tags(picture, page if page.parent is tiff else tiff.pages.first, file)
    picture = picture.replace(
        calibration=ome_xml.calibration_of(xml[1]) if xml else _calibration(series, kept),
        native=Native("TIFF", kept.names, kept._replace(channels=len(picture.image.roles))),
        dialect="OME" if xml or kind == "lsm" else None,
    )
    if (xml and xml[0].findall(".//{*}ROI")) or set(kept.imagej or ()) & set(imagej.REGIONS):
        picture = picture.noting("its regions of interest are not kept")
    return metadata.apply_orientation(picture, orientation)


def read(file: BinaryIO, max_pixels: int) -> Picture:
    """A stack is left in its file, which is opened again by name for each page."""
    path = Path(file.name) if hasattr(file, "name") else None
    note, absent, images = "", "", list[Any]()
    with contextlib.ExitStack() as stack:

        def opened(**options: Any) -> Any:
            file.seek(0)
            return stack.enter_context(tifffile.TiffFile(path or file, **_OFF | options))

        tiff_series.check_chain(tiff := opened(is_ome=False))
        is_ome, is_true = bool(ome.SIGNATURE.search(tiff.pages.first.description)), False
        with contextlib.suppress(*[ElementTree.ParseError, LookupError] * is_ome):
            if is_ome:
                root = ome.parsed(tiff.pages.first.description, path)
                images, absent = [(root, root.findall("Image")[0])], ome.absent_file(root, path)
                tiff = opened(omexml=ome.keep_images_at_hand(root, path), is_shaped=False)
            kinds = [series.kind for series in tiff.series]
            is_true = not is_ome or kinds == ["ome"] * len(root.findall("Image"))
        if is_true and tiff_series.is_described_truly(tiff):
            images = [(root, image) for image in root.findall("Image")] if is_ome else []
        else:
            tiff = opened(is_ome=False, is_shaped=False, is_imagej=False, is_scanimage=False)
            fault = (
                f"names {absent}, which is not beside it" if absent else "does not fit its pages"
            )
            note = f"its description {fault}, so its axes and calibration are not known"
        kept = tiff_series.pictures(tiff)
        xmls = {id(series): image for series, image in zip(tiff.series, images, strict=False)}
        pictures = (_picture(x, file, tiff, max_pixels, xmls.get(id(x))) for x in kept)
        return Picture.joined(pictures, note, *dict.fromkeys(tiff_series.left_out(tiff, kept)))
