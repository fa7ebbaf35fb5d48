"""What ImageJ, OME and tifffile write of a stack: its axes, and the size of its pixels.

Pages are written in the order in which they were read, so only sizes need to change.
"""

import dataclasses
import json
import math
import re
from collections.abc import Mapping
from typing import Any, Self
from xml.etree import ElementTree

import numpy as np
import tifffile

from deepcam_jax.formats.picture import Annotation, Picture

TAGS = (50838, 50839)
_IMAGEJ_TYPES = ("uint8", "uint16", "int16", "float32")
_IMAGEJ_LAYOUT = ("ImageJ", "images", "channels", "slices", "frames")
_IMAGEJ_REGIONS = ("ROI", "Overlays")
_IMAGEJ_UNICODE = ("Info", "Labels")  # these go into a tag of their own
_OME_TYPES = {"float32": "float", "float64": "double"}
_OME = re.compile(r"<(\w+:)?OME[\s>]")
_REGIONS_NOTE = "its regions of interest are not kept"


def _escaped(value: Any) -> Any:
    """TIFF's text is ASCII, and ImageJ reads Java's escapes, as in \\u00B5m."""
    if not isinstance(value, str):
        return value
    return re.sub(r"[^\0-\x7f]", lambda found: f"\\u{ord(found[0]):04X}", value)


def lookup_table(page: Any) -> np.ndarray | None:
    """The colours in which ImageJ shows measurements. A true palette jumps from one to the next."""
    if not page.is_imagej or (table := page.colormap) is None or table.shape != (3, 256):
        return None
    is_smooth = np.abs(np.diff(table.astype(int))).mean() < 0.03 * max(table.max(), 1)
    return table if is_smooth or page.photometric != tifffile.PHOTOMETRIC.PALETTE else None


def _table_options(table: np.ndarray | None, dtype: str) -> dict[str, Any]:
    kind = "palette" if dtype == "uint8" else "minisblack"
    return {} if table is None else {"colormap": table, "photometric": kind}


@dataclasses.dataclass(frozen=True)
class ImageJ:
    """`density` is in pixels for each of the unit that `properties` names, across and down."""

    properties: Mapping[str, Any]
    shape: tuple[int, ...]  # frames, slices and channels
    density: tuple[float, float]
    lookup_table: np.ndarray | None

    @property
    def name(self) -> str:
        return "ImageJ's calibration" + " and lookup table" * (self.lookup_table is not None)

    def resampled(self, down: float, across: float) -> Self:
        factors = {"xorigin": across, "yorigin": down}
        moved = {
            key: self.properties[key] * factors[key]
            for key in factors.keys() & self.properties.keys()
        }
        density = self.density[0] * across, self.density[1] * down
        return dataclasses.replace(self, properties={**self.properties, **moved}, density=density)

    def tiff_options(self, picture: Picture) -> dict[str, Any]:
        channels, dtype = picture.slices.shape[3], picture.pixels.dtype.name
        is_rgb = channels == 3 and dtype == "uint8" and not picture.has_bands
        options = {} if picture.dpi else {"resolution": self.density, "resolutionunit": "none"}
        if not (is_rgb or (channels == 1 and dtype in _IMAGEJ_TYPES)):
            unit = _escaped(self.properties.get("unit", ""))
            return options | {"description": f"ImageJ=\nunit={unit}\n"}
        properties = {
            _escaped(key): value if key in _IMAGEJ_UNICODE else _escaped(value)
            for key, value in self.properties.items()
        }
        return options | {
            "data": picture.slices.reshape(*self.shape, *picture.slices.shape[1:]),
            "imagej": True,
            **({} if is_rgb else _table_options(self.lookup_table, dtype)),
            "metadata": properties | {"axes": "TZCYXS"},
            "description": None,
            # ImageJ reads a stack of over 4 GiB only as one run of bytes behind one page.
            "compression": None,
            "truncate": picture.pixels.nbytes > 2**32 - 2**25,
            "bigtiff": False,
        }


def _local_name(element: ElementTree.Element) -> str:
    return element.tag.rpartition("}")[2]


@dataclasses.dataclass(frozen=True)
class Ome:
    """`factors` are those, across and down, by which the pixels have outgrown the `xml`."""

    xml: str
    factors: tuple[float, float] = (1.0, 1.0)
    name = "the OME calibration"

    def resampled(self, down: float, across: float) -> Self:
        return dataclasses.replace(self, factors=(self.factors[0] * across, self.factors[1] * down))

    def tiff_options(self, picture: Picture) -> dict[str, Any]:
        root, dtype = ElementTree.fromstring(self.xml), picture.pixels.dtype.name
        namespace = root.tag.removesuffix("OME")
        root.attrib.pop("UUID", None)
        for parent in list(root.iter()):
            # A UUID names the old file, and a region is drawn in the old pixels.
            parent[:] = [x for x in parent if _local_name(x) not in ("UUID", "ROI", "ROIRef")]
            parent.tag = parent.tag.removeprefix(namespace)
        for pixels in root.iter("Pixels"):
            for axis, side, factor in zip("XY", picture.size[::-1], self.factors, strict=True):
                pixels.set(f"Size{axis}", str(side))
                if size := pixels.get(f"PhysicalSize{axis}"):
                    pixels.set(f"PhysicalSize{axis}", repr(float(size) / factor))
            pixels.set("Type", _OME_TYPES.get(dtype, dtype))
            for stale in ("SignificantBits", "BigEndian", "Interleaved"):
                pixels.attrib.pop(stale, None)
        root.set("xmlns", namespace.strip("{}"))
        return {"description": ElementTree.tostring(root, "utf-8", xml_declaration=True)}


@dataclasses.dataclass(frozen=True)
class Axes:
    """The shape of the array that tifffile was given, less the last axes, which are a page's."""

    shape: tuple[int, ...]
    properties: Mapping[str, Any]
    name = "the array's axes and properties"

    def resampled(self, down: float, across: float) -> Self:
        return self

    def tiff_options(self, picture: Picture) -> dict[str, Any]:
        page = picture.slices.shape[1 : 3 + (picture.slices.shape[3] > 1)]
        properties = dict(self.properties)
        if axes := properties.pop("axes", None):
            properties["axes"] = axes[: len(self.shape)] + "YXS"[: len(page)]
        data = picture.slices.reshape(*self.shape, *page)
        return {"data": data, "metadata": properties, "description": None}


def describes_layout(page: Any) -> bool:
    return bool(page.is_imagej or page.is_shaped or page.is_svs or _OME.search(page.description))


def _imagej(file: Any, slices: int) -> tuple[tuple[Annotation, ...], list[str]]:
    said, first = file.imagej_metadata, file.pages.first
    shape = tuple(int(said.get(key, 1)) for key in ("frames", "slices", "channels"))
    kept = {key: said[key] for key in said if key not in (*_IMAGEJ_LAYOUT, *_IMAGEJ_REGIONS)}
    shape = shape if math.prod(shape) == slices else (1, slices, 1)
    annotation = ImageJ(kept, shape, first.resolution, lookup_table(first)).resampled(1.0, 1.0)
    return (annotation,), [_REGIONS_NOTE] * any(key in said for key in _IMAGEJ_REGIONS)


def _ome(xml: str, page: Any, slices: int) -> tuple[tuple[Annotation, ...], list[str]]:
    try:
        elements = list(ElementTree.fromstring(xml).iter())
        images = [one.attrib for one in elements if _local_name(one) == "Pixels"]
        planes = sum(math.prod(int(one[f"Size{axis}"]) for axis in "ZCT") for one in images)
        [float(one.get(f"PhysicalSize{axis}") or 0) for one in images for axis in "XY"]
    except (ElementTree.ParseError, KeyError, ValueError):
        return (), ["its OME description could not be read, and is left out"]
    if planes not in (slices, slices * page.samplesperpixel):
        return (), ["its OME description is of other files too, and is left out"]
    return (Ome(xml),), [_REGIONS_NOTE] * any(_local_name(one) == "ROI" for one in elements)


def _axes(description: str, slices: int) -> tuple[Annotation, ...]:
    said = json.loads(description) if description.startswith("{") else {}
    shape, _ = said.pop("shape", []), said.pop("truncated", None)
    fitting = [shape[:n] for n in range(len(shape) - 1) if math.prod(shape[:n]) == slices]
    is_telling = fitting and (
        len(fitting[0]) > 1 or said.keys() - {"axes"} or (said and slices > 1)
    )
    return (Axes(tuple(fitting[0]), said),) if is_telling else ()


def annotations(file: Any, slices: int) -> tuple[tuple[Annotation, ...], list[str]]:
    """With notes on what they leave out."""
    first = file.pages.first
    if _OME.search(first.description):
        return _ome(first.description, first, slices)
    if file.is_imagej:
        return _imagej(file, slices)
    if first.is_svs:
        return (), ["the slide scanner's description, with its calibration, is not kept"]
    return _axes(first.shaped_description or "", slices), []
