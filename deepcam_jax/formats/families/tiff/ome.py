"""OME's description of a file's series. It is kept as it came, but for what has changed."""

import dataclasses
import math
import re
from collections.abc import Sequence
from typing import Any
from xml.etree import ElementTree

import numpy as np

from deepcam_jax.formats import ome_xml
from deepcam_jax.formats.calibration import Calibration
from deepcam_jax.formats.families.tiff.imagej import ImageJ
from deepcam_jax.formats.families.tiff.pages import Stack, layout
from deepcam_jax.formats.families.tiff.shaped import Shaped
from deepcam_jax.formats.picture import Annotation, Picture

SIGNATURE = re.compile(r"<(\w+:)?OME[\s>]")
_STALE = ("ROI", "ROIRef", "TiffData", "MetadataOnly")  # regions are drawn in the old pixels


def _parsed(xml: str) -> ElementTree.Element:
    """With its namespace as an attribute of the root."""
    root = ElementTree.fromstring(xml)
    namespace = root.tag.removesuffix("OME")
    for element in root.iter():
        element.tag = element.tag.removeprefix(namespace)
    root.set("xmlns", namespace.strip("{}"))
    return root


def _describe(pixels: ElementTree.Element, picture: Picture, first_page: int) -> int:
    """Brings a Pixels element up to date, and returns the number of its pages."""
    image = picture.image
    sides = dict(zip(image.axes, image.pixels.shape, strict=True))
    for axis in "XY":
        factor = sides[axis] / int(pixels.attrib[f"Size{axis}"])
        pixels.set(f"Size{axis}", str(sides[axis]))
        if size := pixels.get(f"PhysicalSize{axis}"):
            pixels.set(f"PhysicalSize{axis}", repr(float(size) / factor))
    channels, samples = sides.get("C", 1), sides.get("S", 1)
    if pixels.get("SizeC") != str(channels * samples):
        pixels.set("SizeC", str(channels * samples))
        said = {"SamplesPerPixel": str(samples)}
        names = (f"Channel:{first_page}:{index}" for index in range(channels))
        pixels[:] = [ElementTree.Element("Channel", said, ID=name) for name in names]
    pixels.set("Type", ome_xml.TYPES.get(image.dtype.name, image.dtype.name))
    for stale in ("SignificantBits", "BigEndian", "Interleaved"):
        pixels.attrib.pop(stale, None)
    count = math.prod(sides.get(axis, 1) for axis in "TZC")
    place = ElementTree.Element("TiffData", IFD=str(first_page), PlaneCount=str(count))
    pixels.insert(len(pixels.findall("Channel")), place)
    return count


@dataclasses.dataclass(frozen=True)
class Ome(Annotation):
    """A series is the Image of the `xml` at `index`."""

    xml: str
    index: int
    name = "the OME calibration"
    rest = "the OME description, but for its sizes and channels"

    def portable(self, picture: Picture) -> Calibration:
        image = _parsed(self.xml).findall("Image")[self.index]
        old = [int(image.findall("Pixels")[0].attrib[f"Size{axis}"]) for axis in "YX"]
        return ome_xml.calibration_of(image).resampled(*np.divide(picture.image.size, old).tolist())

    def tiff_options(self, picture: Picture) -> dict[str, Any]:
        """The options of the first series, which describes them all."""
        root, pages = _parsed(self.xml), 0
        root.attrib.pop("UUID", None)  # it names the old file
        for parent in list(root.iter()):
            parent[:] = [x for x in parent if x.tag.rpartition("}")[2] not in _STALE]
        kept = {x.index: one for one in picture.series for x in one.annotations if type(x) is Ome}
        for index, image in enumerate(root.findall("Image")):
            if index in kept:
                pages += _describe(image.findall("Pixels")[0], kept[index], pages)
            else:
                root.remove(image)
        xml = ElementTree.tostring(root, "utf-8", xml_declaration=True)
        return {"description": xml, "metadata": None}


def _can_describe(picture: Picture) -> bool:
    return bool(re.fullmatch("[TZC]*YXS?", picture.image.axes))


def for_name(picture: Picture, name: str) -> Picture:
    """A series that will be written as OME-TIFF if the file's name says so, whatever it was."""
    is_named = re.search(r"\.ome\.(tiff?|btf)$", name, re.I)
    if not is_named or any(isinstance(one, Ome | Calibration) for one in picture.annotations):
        return picture
    found = [part for one in picture.annotations if (part := one.portable(picture))]
    rivals = (ImageJ, Shaped) if _can_describe(picture) else ()
    kept = [one for one in picture.annotations if not isinstance(one, rivals)]
    lost = [
        f"the output lacks {x.rest}"
        for x in picture.annotations
        if isinstance(x, rivals) and x.rest
    ]
    return picture.replace(annotations=(*kept, *(found[-1:] or [Calibration()]))).noting(*lost)


def from_calibration(picture: Picture) -> tuple[Picture, list[str]]:
    """The picture with any `Calibration` as OME's description, and a note if that cannot be."""
    if not any(isinstance(one, Calibration) for one in picture.annotations):
        return picture, []
    for one in picture.series:
        if not _can_describe(one) or one.image.dtype == np.float16:
            cause = f"OME-TIFF cannot hold {one.image.dtype} with the axes {one.image.axes}"
            return picture, [f"{cause}, so the output is a plain TIFF, with no calibration"]
    xml = ome_xml.described(picture)
    first, *others = (
        one.replace(annotations=(*one.annotations, Ome(xml, index)))
        for index, one in enumerate(picture.series)
    )
    return first.replace(other_series=tuple(others)), []


def _series(pixels: ElementTree.Element, pages: Sequence[Any], start: int) -> tuple[list[int], Any]:
    """The numbers of its pages in the order of its axes, and the lengths of those axes."""
    places = pixels.findall("TiffData") or [ElementTree.Element("TiffData")]
    said, first = pixels.attrib, pages[int(places[0].get("IFD", start))]
    sides = {axis: int(said[f"Size{axis}"]) for axis in said["DimensionOrder"][:1:-1]}
    sides["C"] = max(sides["C"] // first.samplesperpixel, 1)
    for axis in "XY":  # so that a bad size fails now, and not when the output is written
        _ = float(said.get(f"PhysicalSize{axis}") or 0) / int(said[f"Size{axis}"])
    if (count := math.prod(sides.values())) > len(pages):
        raise IndexError
    numbers: dict[int, int] = {}
    for place in places:
        corner = [int(place.get(f"First{axis}", 0)) for axis in sides]
        plane = int(np.ravel_multi_index(corner, tuple(sides.values())))
        length = int(place.get("PlaneCount", 1 if "IFD" in place.attrib else count)) or count
        page = int(place.get("IFD", start))
        numbers |= {plane + step: page + step for step in range(min(length, count))}
    return [numbers[plane] for plane in range(count)], sides


def stacks(xml: str, pages: Sequence[Any]) -> list[Stack]:
    """One for each Image. It is an IndexError if they are not just these pages."""
    root, found, used = _parsed(xml), [], list[int]()
    has_regions = root.find(".//{*}ROI") is not None
    for index, image in enumerate(root.findall("Image")):
        numbers, sides = _series(image.findall("Pixels")[0], pages, len(used))
        found.append(Stack.of([pages[n] for n in numbers], sides, Ome(xml, index), has_regions))
        used += numbers
    unused = (pages[number] for number in set(range(len(pages))).difference(used))
    kinds = [set(map(layout, one.pages)) for one in found]
    if len(set(used)) < len(used) or any(len(one) > 1 for one in kinds):
        raise IndexError
    if any({layout(page)} in kinds and not page.is_reduced for page in unused):
        raise IndexError
    return found
