"""Zeiss's CZI, through pylibCZIrw. Each scene is a series, with its tiles joined."""

import collections
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from deepcam_jax.errors import require
from deepcam_jax.formats import interface, scenes
from deepcam_jax.formats.calibration import Calibration, Channel, spacings
from deepcam_jax.formats.picture import Picture

_TYPES = {"Gray8": "u1", "Gray16": "u2", "Gray32Float": "f4"}
_TYPES |= {"Bgr24": "u1", "Bgr48": "u2", "Bgr96Float": "f4"}
_DIMENSIONS = "Metadata/Information/Image/Dimensions"


def _scenes(file: Any) -> dict[int | None, list[tuple[dict[str, int], Any]]]:
    """The place and the rectangle of each tile. The library assumes that indices run from 0."""
    found = collections.defaultdict(list)

    def add(index: int, block: Any) -> bool:
        place = block.coordinate.to_dict()
        found[place.pop("S", None)].append((place, block.logicalRect))
        return True

    file.enumerate_subblocks_subset(add, only_layer0=True)
    return found


def _seconds(root: ElementTree.Element) -> float | None:
    """Between frames: as it was set, or else on average."""
    if increment := root.findtext(f"{_DIMENSIONS}/T/Positions/Interval/Increment"):
        return float(increment)
    times = root.findtext(f"{_DIMENSIONS}/T/Positions/List/Offsets", "").split()
    return (float(times[-1]) - float(times[0])) / (len(times) - 1) if times[1:] else None


def _calibration(root: ElementTree.Element, scene: int | None, left: int, top: int) -> Calibration:
    x, y, z = (
        1e6 * float(root.findtext(f"Metadata/Scaling/Items/Distance[@Id='{axis}']/Value") or 0)
        for axis in "XYZ"
    )
    axes = spacings(X=(x, "µm", x * left), Y=(y, "µm", y * top), Z=(z, "µm"))
    channels = (
        Channel(element.get("Name"), element.findtext("Color", "")[-6:] or None)
        for element in root.iterfind(f"{_DIMENSIONS}/Channels/Channel")
    )
    named = root.find(f"{_DIMENSIONS}/S/Scenes/Scene[@Index='{scene}']")
    title = None if named is None else named.get("Name")
    return Calibration(axes | spacings(T=(_seconds(root), "s")), tuple(channels), title)


def _scene(
    file: Any, root: ElementTree.Element, scene: int | None, tiles: Any
) -> Iterator[Picture]:
    corners = [(x.x, x.y) for _, x in tiles] + [(x.x + x.w, x.y + x.h) for _, x in tiles]
    (left, top), (width, height) = np.min(corners, 0).tolist(), np.ptp(corners, 0).tolist()
    found = {axis: [place[axis] for place, _ in tiles if axis in place] for axis in "BVHIRTZC"}
    indices = {axis: range(min(x), max(x) + 1) if x else range(0) for axis, x in found.items()}
    kinds = {file.get_channel_pixel_type(channel) for channel in set(found["C"]) or [0]}
    if len(kinds) > 1 or not kinds <= _TYPES.keys():
        what = f"pixels of {' and '.join(sorted(kinds))}"
        raise interface.UnsupportedError(what, "export each channel as a TIFF")
    (kind,), sizes = kinds, {axis: len(taken) for axis, taken in indices.items() if taken}

    def read(place: scenes.Place, rows: slice) -> np.ndarray:
        part = left, top + rows.start, width, rows.stop - rows.start
        plane = {axis: indices[axis][index] for axis, index in place.items()}
        return file.read(part, plane, scene, pixel_type=kind)[..., ::-1]  # from BGR

    frame = {"Y": height, "X": width} | ({"S": 3} if kind.startswith("Bgr") else {})
    missing = math.prod(sizes.values()) - len({frozenset(place.items()) for place, _ in tiles})
    calibration = _calibration(root, scene, left, top)
    for picture in scenes.series(sizes | frame, _TYPES[kind], read, calibration):
        yield picture.noting(scenes.MISSING.format(missing) if missing else "")


def read(path: Path, max_pixels: int) -> Picture:
    extra = "microscopy" if sys.version_info < (3, 14) else None  # it has no wheel for later ones
    file = require("pylibCZIrw.czi", "CZI", extra).CziReader(str(path))
    root = ElementTree.fromstring(file.raw_metadata)
    if not (found := _scenes(file)):
        raise EOFError("it has no frames")
    order = sorted(found, key=lambda scene: scene or 0)
    return Picture.joined((y for x in order for y in _scene(file, root, x, found[x])), scenes.NOTE)


FORMATS = (scenes.makers_format("CZI", rb"ZISRAWFILE", read),)
