"""Zeiss's CZI, through pylibCZIrw. Each scene is a series, with its tiles joined."""

import collections
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from deepcam_jax._extras import require
from deepcam_jax.formats import interface, scenes
from deepcam_jax.formats.calibration import Calibration, Channel, spacings
from deepcam_jax.formats.picture import Picture

_TYPES = {"Gray8": "u1", "Gray16": "u2", "Gray32Float": "f4"}
_TYPES |= {"Bgr24": "u1", "Bgr48": "u2", "Bgr96Float": "f4"}
_DIMENSIONS = "Metadata/Information/Image/Dimensions"
_Frames = set[tuple[tuple[str, int], ...]]


def _frames(file: Any) -> dict[int | None, _Frames]:
    """Where each scene has frames. The library assumes that they begin at 0."""
    found: dict[int | None, _Frames] = collections.defaultdict(set)

    def add(index: int, block: Any) -> bool:
        place = block.coordinate.to_dict()
        found[place.pop("S", None)].add(tuple(sorted(place.items())))
        return True

    file.enumerate_subblocks_subset(add, only_layer0=True)
    return found


def _seconds(root: ElementTree.Element) -> float | None:
    """Between frames: as it was set, or else on average."""
    if increment := root.findtext(f"{_DIMENSIONS}/T/Positions/Interval/Increment"):
        return float(increment)
    times = root.findtext(f"{_DIMENSIONS}/T/Positions/List/Offsets", "").split()
    return (float(times[-1]) - float(times[0])) / (len(times) - 1) if times[1:] else None


def _calibration(root: ElementTree.Element, scene: int | None, area: Any) -> Calibration:
    x, y, z = (
        1e6 * float(root.findtext(f"Metadata/Scaling/Items/Distance[@Id='{axis}']/Value") or 0)
        for axis in "XYZ"
    )
    axes = spacings(X=(x, "µm", x * area.x), Y=(y, "µm", y * area.y), Z=(z, "µm"))
    channels = (
        Channel(one.get("Name"), one.findtext("Color", "")[-6:] or None)
        for one in root.iterfind(f"{_DIMENSIONS}/Channels/Channel")
    )
    named = root.find(f"{_DIMENSIONS}/S/Scenes/Scene[@Index='{scene}']")
    title = None if named is None else named.get("Name")
    return Calibration(axes | spacings(T=(_seconds(root), "s")), tuple(channels), title)


def _scene(
    file: Any, root: ElementTree.Element, scene: int | None, frames: _Frames
) -> Iterator[Picture]:
    area = file.total_bounding_rectangle_no_pyramid
    area = area if scene is None else file.scenes_bounding_rectangle_no_pyramid[scene]
    entries = {entry for frame in frames for entry in frame}
    found = {axis: [i for own, i in entries if own == axis] for axis in "BVHIRTZC"}
    indices = {axis: range(min(x), max(x) + 1) if x else range(0) for axis, x in found.items()}
    kinds = {file.get_channel_pixel_type(channel) for channel in set(found["C"]) or [0]}
    if len(kinds) > 1 or not kinds <= _TYPES.keys():
        what = f"pixels of {' and '.join(sorted(kinds))}"
        raise interface.UnsupportedError(what, "export each channel as a TIFF")
    (kind,), sizes = kinds, {axis: len(taken) for axis, taken in indices.items() if taken}

    def read(place: scenes.Place, rows: slice) -> np.ndarray:
        part = area.x, area.y + rows.start, area.w, rows.stop - rows.start
        plane = {axis: indices[axis][index] for axis, index in place.items()}
        return file.read(part, plane, scene, pixel_type=kind)[..., ::-1]  # from BGR

    frame = {"Y": area.h, "X": area.w} | ({"S": 3} if kind.startswith("Bgr") else {})
    missing = math.prod(sizes.values()) - len(frames)
    notes = [f"{missing} of its frames were never recorded, and are black"] * bool(missing)
    for one in scenes.series(sizes | frame, _TYPES[kind], read, _calibration(root, scene, area)):
        yield one.noting(*notes)


def read(path: Path, max_pixels: int) -> Picture:
    extra = "microscopy" if sys.version_info < (3, 14) else None  # it has no wheel for later ones
    file = require("pylibCZIrw.czi", "CZI", extra).CziReader(str(path))
    root = ElementTree.fromstring(file.raw_metadata)
    if not (found := _frames(file)):
        raise EOFError("it has no frames")
    order = sorted(found, key=lambda scene: scene or 0)
    return scenes.together([one for x in order for one in _scene(file, root, x, found[x])])


FORMATS = (interface.Format.of_a_maker("CZI", ".czi", rb"ZISRAWFILE", read),)
