"""Leica's LIF, through liffile. Each image of the project, and each tile of a scan, is a series."""

import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from deepcam_jax._extras import require
from deepcam_jax.formats import interface, scenes
from deepcam_jax.formats.calibration import Calibration, Channel, spacings
from deepcam_jax.formats.picture import Picture

_SPECTRA = ("λ", "Λ")  # of emission and of excitation
_COLORS = {"Red": "FF0000", "Green": "00FF00", "Blue": "0000FF", "Gray": "FFFFFF"}
_COLORS |= {"Cyan": "00FFFF", "Magenta": "FF00FF", "Yellow": "FFFF00"}


def _calibration(image: Any, spectrum: str | None) -> Calibration:
    units = {"X": (1e6, "µm"), "Y": (1e6, "µm"), "Z": (1e6, "µm"), "T": (1, "s")}
    steps = {axis: np.diff(image.coords[axis]).mean() for axis in units.keys() & image.coords}
    axes = spacings(**{axis: (steps[axis] * units[axis][0], units[axis][1]) for axis in steps})
    if spectrum:
        channels = [Channel(f"{1e9 * one:.4g} nm") for one in image.coords.get(spectrum, ())]
    else:
        said = image.xml_element.findall("Data/Image/ImageDescription/Channels/ChannelDescription")
        said.sort(key=lambda one: int(one.get("BytesInc")))
        channels = [Channel(color=_COLORS.get(one.get("LUTName"))) for one in said]
    return Calibration(axes, tuple(channels), image.path)


def _series(image: Any, max_pixels: int, owner: object) -> Iterator[Picture]:
    """Wavelengths are channels, unless there are others."""
    sizes, block = image.sizes, image.memory_block
    interface.check_size(sizes["X"], sizes["Y"], max_pixels)
    if block.offset + block.size > Path(image.parent.filepath).stat().st_size:
        raise EOFError(f"it ends in the image {image.path}")
    spectrum = next((axis for axis in _SPECTRA if axis in sizes and "C" not in sizes), None)
    letters = {axis: "C" if axis == spectrum else axis for axis in sizes}

    def read(place: scenes.Place, rows: slice, _: object = owner) -> np.ndarray:
        indices = {axis: place[own] for axis, own in letters.items() if own in place}
        return image.frame(**indices)[rows]

    renamed = {letters[axis]: side for axis, side in sizes.items()}
    return scenes.series(renamed, image.dtype, read, _calibration(image, spectrum))


def _has_planes(image: Any) -> bool:
    """Unlike line scans, scans of XZ, the photons of FLIM, and images that were never saved."""
    is_stored = not image.is_flim and image.memory_block.size > 0
    return is_stored and "".join(image.frames.frame_sizes) in ("YX", "YXS")


def read(path: Path, max_pixels: int) -> Picture:
    file, owner = require("liffile", "LIF").LifFile(path), set[None]()
    weakref.finalize(owner, file.close)  # when nothing can read from it any more
    pictures = [
        x for one in file.images if _has_planes(one) for x in _series(one, max_pixels, owner)
    ]
    if not pictures:
        raise interface.UnsupportedError("no image in it has planes of X and Y", "export a TIFF")
    others = [one.path for one in file.images if not _has_planes(one)]
    note = f"these images have no planes of X and Y, and are left out: {', '.join(others)}"
    return scenes.together(pictures, *[note] * bool(others))


FORMATS = (interface.Format.of_a_maker("LIF", ".lif", rb"\x70\0\0\0....\x2a", read),)
