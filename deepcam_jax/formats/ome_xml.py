"""Writes and reads a calibration as OME-XML, which OME-TIFF and OME-Zarr both use."""

import math
import re
from collections.abc import Mapping
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from deepcam_jax.formats.calibration import (
    METRES,
    SYMBOLS,
    Calibration,
    Channel,
    spacings,
    unit_name,
)
from deepcam_jax.formats.picture import Picture
from deepcam_jax.images.image import Image

NAMESPACE = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_STEPS = {"X": "PhysicalSizeX", "Y": "PhysicalSizeY", "Z": "PhysicalSizeZ", "T": "TimeIncrement"}


def stored_type(dtype: np.dtype) -> np.dtype:
    """OME has no half floats."""
    return np.dtype(np.float32) if dtype == np.float16 else dtype


def type_name(dtype: np.dtype) -> str:
    return {"float16": "float", "float32": "float", "float64": "double"}.get(dtype.name, dtype.name)


def letters(image: Image, known: str) -> dict[str, int] | None:
    """The position of each `known` axis, or None if there are too many.

    Any other axis of several entries takes the first free one of Z, T and C. Colours take C.
    """
    shape = image.pixels.shape
    places = {axis: index for index, axis in enumerate(image.axes) if axis in known}
    for index, axis in enumerate(image.axes):
        if axis not in known and shape[index] > 1:
            choices = "C" if axis == "S" else "ZTC"
            if not (free := [x for x in choices if x not in places or shape[places[x]] == 1]):
                return None
            places[free[0]] = index
    return places


def _text(value: str) -> str:
    """Without the characters that XML cannot hold."""
    return re.sub("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", " ", str(value))


def add_image(root: Element, picture: Picture, stored: Mapping[str, int]) -> Element:
    """Describes a series whose axes are `stored` in this order and size. Returns its Pixels."""
    sides, number = dict.fromkeys("XYZCTS", 1) | dict(stored), len(root)
    order = "".join(x for x in dict.fromkeys([*reversed(list(stored)), *"CZT"]) if x in "CZT")
    sizes = {f"Size{axis}": str(sides[axis]) for axis in "XYZT"}
    sizes |= {"SizeC": str(sides["C"] * sides["S"]), "DimensionOrder": "XY" + order}
    sizes["Type"], position = type_name(picture.image.dtype), dict[str, str]()
    for axis, (step, unit, start) in picture.calibration.axes.items():
        is_fitting = unit in SYMBOLS and (unit in METRES) == (axis != "T")
        if axis in _STEPS and is_fitting and 0 < step < math.inf:
            sizes |= {_STEPS[axis]: repr(step), f"{_STEPS[axis]}Unit": SYMBOLS[str(unit)]}
            if start and axis != "T":
                position[f"Position{axis}"] = repr(start)
                position[f"Position{axis}Unit"] = SYMBOLS[str(unit)]
    title = {"Name": _text(picture.calibration.title)} if picture.calibration.title else {}
    image = SubElement(root, "Image", title, ID=f"Image:{number}")
    pixels = SubElement(image, "Pixels", sizes, ID=f"Pixels:{number}")
    channels = picture.channels if len(picture.channels) == sides["C"] else [Channel()] * sides["C"]
    for index, (name, color) in enumerate(channels):
        channel = SubElement(pixels, "Channel", {"Name": _text(name)} if name else {})
        channel.attrib |= {"ID": f"Channel:{number}:{index}", "SamplesPerPixel": str(sides["S"])}
        if re.fullmatch("[0-9A-Fa-f]{6}", color or ""):
            channel.set("Color", str(int.from_bytes(bytes.fromhex(f"{color}FF"), signed=True)))
    SubElement(pixels, "MetadataOnly")
    if position:
        SubElement(pixels, "Plane", position, TheZ="0", TheT="0", TheC="0")
    return pixels


def _position(pixels: Element, axis: str, unit: str) -> float:
    """That of the first plane, or zero if it has none in a unit of length."""
    plane = next(pixels.iterfind("Plane[@TheZ='0']"), pixels)
    given, wanted = (
        METRES.get(str(unit_name(x))) for x in (plane.get(f"Position{axis}Unit"), unit)
    )
    return float(plane.get(f"Position{axis}", 0)) * (given / wanted) if given and wanted else 0


def calibration_of(image: Element) -> Calibration:
    """From an Image whose tags have no namespace."""
    pixels, steps = image.findall("Pixels")[0], {}
    for axis, key in _STEPS.items():
        unit = pixels.get(f"{key}Unit", "s" if axis == "T" else "µm")
        steps[axis] = pixels.get(key), unit, _position(pixels, axis, unit)

    def channel(element: Element) -> Channel:
        is_colored = re.fullmatch(r"-?\d+", color := element.get("Color", ""))
        return Channel(element.get("Name"), f"{int(color) % 2**32:08X}"[:6] if is_colored else None)

    channels = tuple(map(channel, pixels.iterfind("Channel")))
    return Calibration(spacings(**steps), channels, image.get("Name"))
