"""A calibration in OME's XML, and back."""

import math
import re
from xml.etree import ElementTree

from deepcam_jax.formats.calibration import SYMBOLS, Calibration, Channel, Spacing, spacings
from deepcam_jax.formats.picture import Picture

_NAMESPACE = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_STEPS = {"X": "PhysicalSizeX", "Y": "PhysicalSizeY", "Z": "PhysicalSizeZ", "T": "TimeIncrement"}
TYPES = {"float32": "float", "float64": "double"}


def _text(value: str) -> str:
    """Without the characters that XML cannot hold."""
    return re.sub("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", " ", str(value))


def _channel(channel: Channel) -> dict[str, str]:
    said = {"Name": _text(channel.name)} if channel.name else {}
    if re.fullmatch("[0-9A-Fa-f]{6}", channel.color or ""):
        said["Color"] = str(int.from_bytes(bytes.fromhex(f"{channel.color}FF"), signed=True))
    return said


def _add_image(root: ElementTree.Element, picture: Picture, order: str) -> None:
    image, calibration, number = picture.image, Calibration.of(picture), len(root)
    sides = dict.fromkeys("XYZCTS", 1) | dict(zip(image.axes, image.pixels.shape, strict=True))
    stack = dict.fromkeys(axis for axis in "TZC" + order if axis in "TZC" and axis not in order)
    stack |= dict.fromkeys(axis for axis in order if axis in "TZC")
    said = {f"Size{axis}": str(sides[axis]) for axis in "XYZT"}
    said |= {"SizeC": str(sides["C"] * sides["S"]), "DimensionOrder": "XY" + "".join(stack)[::-1]}
    said["Type"], position = TYPES.get(image.dtype.name, image.dtype.name), dict[str, str]()
    for axis, key in _STEPS.items():
        step, unit, start = calibration.axes.get(axis, Spacing())
        if unit in SYMBOLS and 0 < step < math.inf:
            said |= {key: repr(step), f"{key}Unit": SYMBOLS[unit]}
            if start and axis != "T":
                position |= {f"Position{axis}": repr(start), f"Position{axis}Unit": SYMBOLS[unit]}
    named = {"Name": _text(calibration.title)} if calibration.title else {}
    parent = ElementTree.SubElement(root, "Image", named, ID=f"Image:{number}")
    pixels = ElementTree.SubElement(parent, "Pixels", said, ID=f"Pixels:{number}")
    for index, channel in enumerate(calibration.channels or [Channel()] * sides["C"]):
        own = {"ID": f"Channel:{number}:{index}", "SamplesPerPixel": str(sides["S"])}
        ElementTree.SubElement(pixels, "Channel", own | _channel(channel))
    ElementTree.SubElement(pixels, "MetadataOnly")
    if position:
        ElementTree.SubElement(pixels, "Plane", position, TheZ="0", TheT="0", TheC="0")


def described(picture: Picture, order: str | None = None) -> str:
    """An Image for each series, whose planes are stored in this `order` of axes, or in its own."""
    root = ElementTree.Element("OME", xmlns=_NAMESPACE)
    for one in picture.series:
        _add_image(root, one, order or one.image.axes)
    return ElementTree.tostring(root, "unicode")


def calibration_of(image: ElementTree.Element) -> Calibration:
    """From an Image whose tags have no namespace."""
    pixels, steps = image.findall("Pixels")[0], {}
    for axis, key in _STEPS.items():
        steps[axis] = pixels.get(key), pixels.get(f"{key}Unit", "s" if axis == "T" else "µm")

    def channel(said: ElementTree.Element) -> Channel:
        is_colored = re.fullmatch(r"-?\d+", color := said.get("Color", ""))
        return Channel(said.get("Name"), f"{int(color) % 2**32:08X}"[:6] if is_colored else None)

    channels = tuple(map(channel, pixels.iterfind("Channel")))
    return Calibration(spacings(**steps), channels, image.get("Name"))
