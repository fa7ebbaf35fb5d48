"""ImageJ's description of a hyperstack."""

import dataclasses
import math
import re
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import tifffile

from deepcam_jax.formats.calibration import Calibration, Channel, spacings
from deepcam_jax.formats.families.tiff.calibration import Resolution
from deepcam_jax.formats.families.tiff.pages import Stack
from deepcam_jax.formats.picture import Annotation, Picture

TAGS = (50838, 50839)
_TYPES = ("uint8", "uint16", "int16", "float32")
_SIDES = {"T": "frames", "Z": "slices", "C": "channels"}
_MOST_BYTES = 2**32 - 2**25
_REGIONS = ("ROI", "Overlays")
_IN_A_TAG = ("Info", "Labels", "Ranges", "LUTs", "Plot", "Properties")
_TIFFFILE_ESCAPES_VALUES = tifffile.imagej_description((1, 1), unit="µ").isascii()


def _escaped(text: str) -> str:
    """TIFF's text is ASCII, and ImageJ reads Java's escapes, as in \\u00B5m."""

    def escapes(found: re.Match[str]) -> str:
        return "".join(f"\\u{x}" for x in found[0].encode("utf-16-be").hex(" ", 2).upper().split())

    return re.sub(r"[^\0-\x7f]", escapes, text)


def _for_tifffile(key: str, value: Any) -> tuple[str, Any]:
    is_left_alone = key == "mode" or not _TIFFFILE_ESCAPES_VALUES
    return _escaped(key), _escaped(value) if isinstance(value, str) and is_left_alone else value


@dataclasses.dataclass(frozen=True)
class ImageJ(Annotation):
    """The `properties` of a file whose planes have this many `channels`."""

    properties: Mapping[str, Any]
    channels: int
    name = "ImageJ's calibration"
    rest = "ImageJ's settings, but for the calibration"

    def portable(self, picture: Picture) -> Calibration:
        said, unit = self.properties, self.properties.get("unit")
        found = (one.density for one in picture.annotations if isinstance(one, Resolution))
        across, down = next(found, (1, 1))
        axes = spacings(
            X=(1 / across, unit, -said.get("xorigin", 0) / across),
            Y=(1 / down, said.get("yunit", unit), -said.get("yorigin", 0) / down),
            Z=(said.get("spacing"), said.get("zunit", unit)),
            T=(said.get("finterval"), said.get("tunit", "sec")),
        )
        brightest = np.reshape(said.get("LUTs", ()), (-1, 3, 256))[..., -1].tolist()
        return Calibration(axes, tuple(Channel(color=bytes(x).hex().upper()) for x in brightest))

    def resampled(self, down: float, across: float) -> Self:
        factors, said = {"xorigin": across, "yorigin": down}, self.properties
        moved = {key: said[key] * factors[key] for key in factors if key in said}
        return dataclasses.replace(self, properties={**said, **moved})

    def tiff_options(self, picture: Picture) -> dict[str, Any]:
        image, properties = picture.image, self.properties.items()
        sides = dict(zip(image.axes, image.pixels.shape, strict=True))
        kept = _IN_A_TAG if len(image.roles) == self.channels else ("Info", "Properties")
        tagged = {key: value for key, value in properties if key in kept}
        said = dict(_for_tifffile(key, value) for key, value in properties if key not in _IN_A_TAG)
        # ImageJ reads a stack only as one run of bytes, and over 4 GiB, behind one page.
        options: dict[str, Any] = {"compression": None, "bigtiff": False, "description": None}
        # The length of one plane must fit in 32 bits. A longer one needs a BigTIFF.
        is_huge = image.nbytes // (image.plane_count * sides.get("C", 1)) > _MOST_BYTES
        is_rgb = image.dtype == "uint8" and sides.get("S") == 3
        if not is_huge and (is_rgb or (image.dtype.name in _TYPES and "S" not in sides)):
            is_large = image.nbytes > _MOST_BYTES
            said |= tagged | {"axes": image.axes}
            return options | {"imagej": True, "metadata": said, "truncate": is_large}
        # ImageJ opens the other types, though tifffile will not write them for it.
        options["bigtiff"] = image.nbytes > _MOST_BYTES
        shape = [sides.get(axis, 1) for axis in "TZCYX"]
        text = tifffile.imagej_description(shape, "TZCYX", **said)
        text += f"channels={sides['S']}\n" if "S" in sides and "C" not in sides else ""
        tags = list(tifffile.imagej_metadata_tag(tagged, "<"))
        options |= {"description": text, "metadata": None, "extratags": tags, "byteorder": "<"}
        return options


def described(file: Any, plain: Stack) -> Stack:
    """The file's pages, with ImageJ's axes."""
    said = file.imagej_metadata
    sides = {axis: int(said.get(key, 1)) for axis, key in _SIDES.items()}
    if math.prod(sides.values()) != plain.slices:  # the samples of a page may count as channels
        sides = sides | {"C": 1} if sides["T"] * sides["Z"] == plain.slices else {"Z": plain.slices}
    dropped = ("ImageJ", "images", *_SIDES.values(), *_REGIONS)
    kept = {key: value for key, value in said.items() if key not in dropped}
    samples = plain.pages[0].samplesperpixel
    annotation = ImageJ(kept, samples if samples > 1 else sides.get("C", 1)).resampled(1.0, 1.0)
    return Stack.of(plain.pages, sides, annotation, any(key in said for key in _REGIONS))
