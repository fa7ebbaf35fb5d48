"""ImageJ's description of a hyperstack."""

import re
from typing import Any

import numpy as np
import tifffile

from deepcam_jax.formats.calibration import Calibration, Channel, spacings
from deepcam_jax.formats.picture import Picture

TAGS, REGIONS = (50838, 50839), ("ROI", "Overlays")
_TYPES, _MOST_BYTES = ("uint8", "uint16", "int16", "float32"), 2**32 - 2**25
_STALE = ("ImageJ", "images", "frames", "slices", "channels", "order", *REGIONS)
_IN_A_TAG = ("Info", "Properties", "Labels", "Ranges", "LUTs", "Plot")
_TIFFFILE_ESCAPES_VALUES = tifffile.imagej_description((1, 1), unit="µ").isascii()


def calibration(settings: dict[str, Any], across: float, down: float) -> Calibration:
    """From its settings, and the pixels to a unit."""
    unit = settings.get("unit")
    axes = spacings(
        X=(1 / across, unit, -settings.get("xorigin", 0) / across),
        Y=(1 / down, settings.get("yunit", unit), -settings.get("yorigin", 0) / down),
        Z=(settings.get("spacing"), settings.get("zunit", unit)),
        T=(settings.get("finterval"), settings.get("tunit", "sec")),
    )
    brightest = np.reshape(settings.get("LUTs", ()), (-1, 3, 256))[..., -1].tolist()
    return Calibration(axes, tuple(Channel(color=bytes(x).hex().upper()) for x in brightest))


def _escaped(text: str) -> str:
    """TIFF's text is ASCII, and ImageJ reads Java's escapes, as in \\u00B5m."""
    units = np.frombuffer(text.encode("utf-16-le"), "<u2")
    return "".join(chr(unit) if unit < 128 else f"\\u{unit:04X}" for unit in units)


def can_describe(picture: Picture) -> bool:
    colors = "S?" if picture.image.dtype.kind == "u" else ""  # it has no RGB of floats
    return bool(re.fullmatch(f"T?Z?C?YX{colors}|T?Z?SYX", picture.image.axes))


def options(settings: dict[str, Any], picture: Picture, has_its_channels: bool) -> dict[str, Any]:
    """The arguments of `tifffile.imwrite` that store the settings."""
    image, sides, plain = picture.image, picture.image.sides, {}
    kept = _IN_A_TAG if has_its_channels else _IN_A_TAG[:2]
    tagged = {key: value for key, value in settings.items() if key in kept}
    factors = dict(zip(("yorigin", "xorigin"), picture.zoom, strict=True))
    for key, value in settings.items():
        if isinstance(value, str) and (key == "mode" or not _TIFFFILE_ESCAPES_VALUES):
            value = _escaped(value)
        if key not in _IN_A_TAG + _STALE:
            plain[_escaped(key)] = value * factors[key] if key in factors else value
    # ImageJ reads a stack only as one run of bytes, and over 4 GiB, behind one page.
    common, is_large = {"compression": None, "bigtiff": False}, image.nbytes > _MOST_BYTES
    is_huge = image.nbytes // (image.plane_count * sides.get("C", 1)) > _MOST_BYTES
    is_rgb = image.dtype == "uint8" and image.axes[-1] == "S" and sides["S"] == 3
    if not is_huge and (is_rgb or (image.dtype.name in _TYPES and "S" not in sides)):
        metadata = plain | tagged | {"axes": image.axes}
        return common | {"imagej": True, "metadata": metadata, "truncate": is_large}
    # ImageJ opens the other types, though tifffile will not write them for it.
    text = tifffile.imagej_description([sides.get(x, 1) for x in "TZCYX"], "TZCYX", **plain)
    text += f"channels={sides['S']}\n" if "S" in sides and "C" not in sides else ""
    tags = list(tifffile.imagej_metadata_tag(tagged, "<"))
    by_hand = {"description": text, "metadata": None, "extratags": tags, "byteorder": "<"}
    return common | by_hand | {"bigtiff": is_large}
