"""Zeiss's CZI, through czifile. Each scene is a series, with its tiles joined."""

import math
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from deepcam_jax.errors import require
from deepcam_jax.formats import interface, scenes
from deepcam_jax.formats.calibration import Calibration, Channel, spacings
from deepcam_jax.formats.picture import Picture

_DIMENSIONS = "Metadata/Information/Image/Dimensions"
_SCALING = "Metadata/Scaling/Items/Distance"


def _seconds(root: ElementTree.Element) -> float | None:
    """Between frames: as it was set, or else on average."""
    if increment := root.findtext(f"{_DIMENSIONS}/T/Positions/Interval/Increment"):
        return float(increment)
    times = root.findtext(f"{_DIMENSIONS}/T/Positions/List/Offsets", "").split()
    return (float(times[-1]) - float(times[0])) / (len(times) - 1) if times[1:] else None


def _calibration(root: ElementTree.Element, scene: int, left: int, top: int) -> Calibration:
    x, y, z = (
        round(1e6 * float(root.findtext(f"{_SCALING}[@Id='{axis}']/Value") or 0), 12)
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


def _scene(image: Any, root: ElementTree.Element, scene: int) -> Iterator[Picture]:
    tiles, (left, top, width, _) = image.directory_entries, image.bbox
    if len(kinds := {tile.pixel_type.name for tile in tiles}) > 1 or image.dtype.kind == "c":
        what = f"pixels of {' and '.join(sorted(kinds))}"
        raise interface.UnsupportedError(what, "export each channel as a TIFF")
    sizes = {axis: image.sizes[axis] for axis in "BVHIRTZCYXS" if axis in image.sizes}
    stack = [axis for axis in sizes if axis not in "YXS"]
    if any(tile.shape[tile.dims.index(axis)] > 1 for tile in tiles for axis in stack):
        raise interface.UnsupportedError("a scan of a line or a point", "export it as a TIFF")
    recorded = {tuple(tile.start[tile.dims.index(axis)] for axis in stack) for tile in tiles}
    first = np.min([*recorded], axis=0).tolist()

    def read(place: scenes.Place, rows: slice) -> np.ndarray:
        plane = {axis: place[axis] + start for axis, start in zip(stack, first, strict=True)}
        if tuple(plane.values()) not in recorded:
            return np.zeros((rows.stop - rows.start, width, sizes["S"]), image.dtype)
        return image(roi=(left, top + rows.start, width, rows.stop - rows.start), **plane).asarray()

    missing = math.prod(sizes[axis] for axis in stack) - len(recorded)
    frames = {axis: side for axis, side in sizes.items() if axis != "S" or side > 1}
    calibration = _calibration(root, scene, left, top)
    if len(calibration.channels) > (count := sizes.get("C", math.inf)):  # other scenes have more
        own = calibration.channels[first[stack.index("C")] :][:count]
        calibration = calibration._replace(channels=own)
    for picture in scenes.series(frames, image.dtype, read, calibration):
        yield picture.noting(scenes.MISSING.format(missing) if missing else "")


def read(path: Path, max_pixels: int) -> Picture:
    file = require("czifile", "CZI").CziFile(handle := path.open("rb"), squeeze=False)
    weakref.finalize(file, handle.close)
    root = ElementTree.fromstring(file.metadata())
    if not file.scenes:
        raise EOFError("it has no frames")
    series = (x for scene, image in file.scenes.items() for x in _scene(image, root, scene))
    return Picture.joined(series, scenes.NOTE)


FORMATS = (scenes.makers_format("CZI", rb"ZISRAWFILE", read),)
