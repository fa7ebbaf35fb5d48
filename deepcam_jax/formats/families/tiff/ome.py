"""The OME-XML of a TIFF, or of a set of them. It passes through, but for what has changed."""

import contextlib
import copy
import math
import re
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import tifffile

from deepcam_jax.formats import interface, ome_xml
from deepcam_jax.formats.picture import Picture

SIGNATURE = re.compile(r"<(\w+:)?OME[\s>]")
_STALE = ("ROI", "ROIRef", "TiffData", "MetadataOnly")  # regions are drawn in the old pixels
_MOST_DEPTH, _MOST_PLANES = 100, 10**7


def _beside(path: Path | None, name: str) -> Path | None:
    """The file of this name in the input's own folder. No other is ever opened."""
    is_plain = path and name and not re.search(r"[/\\:]", name)
    return path.parent / name if path and is_plain and (path.parent / name).is_file() else None


def parsed(xml: str | bytes, path: Path | None) -> Element:
    """With its namespace as an attribute. A file of a set may leave the XML to another."""
    root = ElementTree.fromstring(xml)
    namespace, level = root.tag.removesuffix("OME"), [root]
    for _ in range(_MOST_DEPTH):
        for element in level:
            element.tag = element.tag.removeprefix(namespace)
        level = [child for element in level for child in element]
    if level:
        what = f"its OME-XML is nested more deeply than the limit of {_MOST_DEPTH}"
        raise interface.UnsupportedError(what, "save it again")
    for link in root.iterfind("BinaryOnly"):
        if other := _beside(path, link.get("MetadataFile", "")):
            read = Path.read_bytes if other.suffix == ".ome" else tifffile.tiffcomment
            return parsed(read(other) or "", None)
    root.set("xmlns", namespace.strip("{}"))
    return root


def _file_names(element: Element) -> set[str]:
    return {link.get("FileName", "") for link in element.iterfind(".//TiffData/UUID")}


def absent_file(root: Element, path: Path | None) -> str:
    """The name of a file of the set that is not beside this one, if there is any."""
    names = _file_names(root)
    return min((x for x in names if len(names) > 1 and not _beside(path, x)), default="")


def keep_images_at_hand(root: Element, path: Path | None) -> str:
    """Removes the images whose files are not all beside this one. Returns the XML of the rest."""
    if len(_file_names(root)) == 1:  # it is this file, which may have been renamed
        for place in root.iter("TiffData"):
            del place[:]
    for image in root.findall("Image"):
        pixels = image.findall("Pixels")[0]
        counts = [math.prod(int(pixels.attrib[f"Size{axis}"]) for axis in "ZCT")]
        counts += [int(x.get(key, 0)) for x in pixels for key in ("PlaneCount", "NumPlanes")]
        is_here = all(_beside(path, name) for name in _file_names(image))
        if not is_here or pixels.find("TiffData") is None or max(counts) > _MOST_PLANES:
            root.remove(image)
    return ElementTree.tostring(root, "unicode", short_empty_elements=False)


def files_of_set(path: Path) -> list[Path]:
    with contextlib.suppress(Exception):  # reading it will name the fault
        keep_images_at_hand(root := parsed(tifffile.tiffcomment(path) or "", path), path)
        return sorted({path, *map(path.with_name, _file_names(root))})
    return [path]


def _stored_sides(picture: Picture) -> dict[str, int] | None:
    """OME's axes in the order that they have in the picture, if it can describe that."""
    places = ome_xml.letters(picture.image, "TCZYXS") or {}
    order = sorted(places, key=places.__getitem__)
    is_plain = re.fullmatch("[TCZ]*(YXS?|SYX)", "".join(order))
    return {axis: picture.pixels.shape[places[axis]] for axis in order} if is_plain else None


def new_images(series: Sequence[Picture]) -> tuple[Element, list[Element]] | None:
    """A description made from the calibrations, and its Images; or None if OME lacks the axes."""
    root = Element("OME", xmlns=ome_xml.NAMESPACE)
    for picture in series:
        if (sides := _stored_sides(picture)) is None:
            return None
        ome_xml.add_image(root, picture, sides)
    return root, root.findall("Image")


def description(root: Element, images: Sequence[Element], series: Sequence[Picture]) -> bytes:
    """The XML of a file that holds these series. Each was one of the `images` of `root`."""
    (root, images), page = copy.deepcopy((root, images)), 0
    root.attrib.pop("UUID", None)  # it names the old file
    root[:] = [child for child in root if child.tag != "Image" or child in images]
    for parent in list(root.iter()):
        parent[:] = [child for child in parent if child.tag.rpartition("}")[2] not in _STALE]
    for element, picture in zip(images, series, strict=True):
        pixels, sides = element.findall("Pixels")[0], picture.image.sides
        for axis in "XY":
            factor = sides[axis] / int(pixels.attrib[f"Size{axis}"])
            pixels.set(f"Size{axis}", str(sides[axis]))
            if size := pixels.get(f"PhysicalSize{axis}"):
                pixels.set(f"PhysicalSize{axis}", repr(float(size) / factor))
        pixels.set("Type", ome_xml.type_name(picture.image.dtype))
        for stale in ("SignificantBits", "BigEndian", "Interleaved"):
            pixels.attrib.pop(stale, None)
        count = math.prod(picture.pixels.shape) // math.prod(sides.get(axis, 1) for axis in "YXS")
        place = Element("TiffData", IFD=str(page), PlaneCount=str(count))
        pixels.insert(len(pixels.findall("Channel")), place)
        page += count
    return ElementTree.tostring(root, "utf-8", xml_declaration=True)
