"""Leica's LIF, through liffile. Each image of the project, and each tile of a scan, is a series."""

import functools
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from deepcam_jax.errors import require
from deepcam_jax.formats import interface, scenes
from deepcam_jax.formats.calibration import Calibration, Channel, spacings
from deepcam_jax.formats.picture import Picture

_UNITS = {"X": (1e6, "µm"), "Y": (1e6, "µm"), "Z": (1e6, "µm"), "T": (1, "s")}
_COLORS = {"Red": "FF0000", "Green": "00FF00", "Blue": "0000FF", "Gray": "FFFFFF"}
_COLORS |= {"Cyan": "00FFFF", "Magenta": "FF00FF", "Yellow": "FFFF00"}


def _calibration(image: Any, spectrum: str | None) -> Calibration:
    steps = {axis: np.diff(image.coords[axis]).mean() for axis in _UNITS if axis in image.coords}
    axes = spacings(**{axis: (steps[axis] * _UNITS[axis][0], _UNITS[axis][1]) for axis in steps})
    tables = image.xml_element.findall("Data/Image/ImageDescription/Channels/ChannelDescription")
    tables.sort(key=lambda table: int(table.get("BytesInc")))
    channels = [Channel(color=_COLORS.get(table.get("LUTName"))) for table in tables]
    if spectrum:
        channels = [
            Channel(f"{1e9 * wavelength:.4g} nm") for wavelength in image.coords.get(spectrum, ())
        ]
    return Calibration(axes, tuple(channels), image.path)


def _row_axis(image: Any) -> str | None:
    """The scan's second axis: Y, or Z in a section and T in a line scan. FLIM data have none."""
    is_stored = not image.is_flim and image.memory_block.size > 0 and "X" in image.sizes
    return next((x for x in reversed(image.sizes) if x in "YZT"), None) if is_stored else None


def _series(image: Any, max_pixels: int, whole: Callable[[Any], np.ndarray]) -> Iterator[Picture]:
    """Wavelengths of emission or excitation are channels, unless there are others."""
    sizes, block, down = image.sizes, image.memory_block, str(_row_axis(image))
    # `frame` is right for gray planes only: it keeps the padding of colour rows.
    by_frame = "".join(image.frames.frame_sizes) == down + "X"
    held = 1 if by_frame else image.size // (sizes["X"] * sizes[down] * sizes.get("S", 1))
    interface.check_size(sizes["X"], sizes[down], max_pixels, held)
    if block.offset + block.size > Path(image.parent.filepath).stat().st_size:
        raise EOFError(f"it ends in the image {image.path}")
    spectrum = next((axis for axis in "λΛ" if axis in sizes and "C" not in sizes), None)
    letters = {axis: {spectrum: "C", "Y": down, down: "Y"}.get(axis, axis) for axis in sizes}

    def read(place: scenes.Place, rows: slice) -> np.ndarray:
        indices = {axis: place[letter] for axis, letter in letters.items() if letter in place}
        key = (indices.get(axis, slice(None)) for axis in sizes)
        return (image.frame(**indices) if by_frame else whole(image)[*key])[rows]

    renamed = {letters[axis]: side for axis, side in sizes.items()}
    calibration = _calibration(image, spectrum).relabelled(letters)
    for picture in scenes.series(renamed, image.dtype, read, calibration):
        yield picture.noting(f"the rows of {image.path} run along {down}" if down != "Y" else "")


def read(path: Path, max_pixels: int) -> Picture:
    file = require("liffile", "LIF").LifFile(path)
    whole = functools.lru_cache(1)(lambda image: image.asarray())
    weakref.finalize(whole, file.close)  # when nothing can read from it any more
    pictures = [
        x for entry in file.images if _row_axis(entry) for x in _series(entry, max_pixels, whole)
    ]
    if not pictures:
        raise interface.UnsupportedError("no image in it has rows and columns", "export a TIFF")
    others = ", ".join(entry.path for entry in file.images if not _row_axis(entry))
    note = others and f"these images have no rows and columns, and are left out: {others}"
    return Picture.joined(pictures, scenes.NOTE, note)


FORMATS = (scenes.makers_format("LIF", rb"\x70\0\0\0....\x2a", read),)
