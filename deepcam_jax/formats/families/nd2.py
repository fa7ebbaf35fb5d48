"""Nikon's ND2, through nd2. Each stage position is a series."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from deepcam_jax.errors import require
from deepcam_jax.formats import interface, scenes
from deepcam_jax.formats.calibration import Calibration, Channel, spacings
from deepcam_jax.formats.picture import Picture

_MAGIC = b"\xda\xce\xbe\x0a"


def _seconds(file: Any) -> float | None:
    """Between frames: as it was set, or else on average."""
    loops = [loop for loop in file.experiment if "TimeLoop" in loop.type]
    if file.sizes.get("T", 1) == 1 or not loops:
        return None
    periods = {
        period.periodMs for period in getattr(loops[0].parameters, "periods", [loops[0].parameters])
    }
    if len(periods) > 1 or min(periods) > 0 or file.is_legacy:
        return min(periods) / 1000 if len(periods) == 1 else None
    starts = [
        (place["T"], index)
        for index, place in enumerate(file.loop_indices[: file.attributes.sequenceCount])
        if sum(place.values()) == place["T"]
    ]
    first, last = (
        file.frame_metadata(i).channels[0].time.relativeTimeMs for _, i in (starts[0], starts[-1])
    )
    return (last - first) / 1000 / max(starts[-1][0], 1)


def _calibration(file: Any) -> Calibration:
    channels = getattr(file.metadata, "channels", None) or []
    are_known = channels[0].volume.axesCalibrated if channels else [False] * 3
    # The library gives a size of 1 where there is none.
    sizes = zip("XYZ", file.voxel_size(), are_known, strict=True)
    axes = {axis: (size, "µm") for axis, size, is_known in sizes if is_known or size != 1}
    named = (
        Channel(x.channel.name, "{:02X}{:02X}{:02X}".format(*x.channel.color)) for x in channels
    )
    return Calibration(spacings(**axes, T=(_seconds(file), "s")), tuple(named))


def _check_whole(path: Path) -> None:
    with path.open("rb") as file:
        is_modern, size = file.read(4) == _MAGIC, file.seek(0, os.SEEK_END)
        file.seek(max(size - 40, 0))
        if is_modern and not file.read().startswith(b"ND2 CHUNK MAP SIGNATURE"):
            raise EOFError(f"it ends at byte {size:,}, before its list of frames")


def read(path: Path, max_pixels: int) -> Picture:
    _check_whole(path)
    with require("nd2", "ND2").ND2File(path) as file:
        sizes, dtype, calibration = dict(file.sizes), file.dtype, _calibration(file)
        height, width = file.attributes.heightPx, file.attributes.widthPx
        recorded, is_packed = file.attributes.sequenceCount, file.attributes.compressionType
    loops = {axis: side for axis, side in sizes.items() if axis not in "CYXS"}
    frame = {"C": sizes.get("C", 1), "Y": height, "X": width}
    frame |= {"S": sizes["S"]} if "S" in sizes else {}
    is_bgr = frame.get("S") == 3 and not file.is_legacy  # which the library leaves as it is
    if is_packed or file.is_legacy:  # a frame is decoded whole
        interface.check_size(width, height, max_pixels, 1, frame["C"])

    def read_rows(place: scenes.Place, rows: slice) -> np.ndarray:
        index = np.ravel_multi_index([place[x] for x in loops], [*loops.values()]) if loops else 0
        file.open()  # for one frame, since the pages of its memory map count as memory
        with file:
            values = file.read_frame(index).reshape(*frame.values())[place["C"], rows]
            return (values[..., ::-1] if is_bgr else values).copy()

    missing = int(np.prod([*loops.values()])) - recorded
    series = scenes.series(loops | frame, dtype, read_rows, calibration)
    return Picture.joined(
        series, scenes.NOTE, scenes.MISSING.format(missing) if missing > 0 else ""
    )


_SIGNATURE = _MAGIC + rb"|\0\0\0\x0cjP  "  # the oldest files are JPEG 2000
FORMATS = (scenes.makers_format("ND2", _SIGNATURE, read)._replace(is_ambiguous=True),)
