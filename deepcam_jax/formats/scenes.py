"""Turns the frames of a microscope maker's file into series that OME can describe."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from deepcam_jax.formats.calibration import Calibration
from deepcam_jax.formats.interface import Format
from deepcam_jax.formats.lazy import LazyArray
from deepcam_jax.formats.picture import Picture
from deepcam_jax.images.image import Image

Place = dict[str, int]  # an index along each axis but Y, X and S
NOTE = "of the microscope's settings, only the calibration and the channels are kept"
MISSING = "{} of its frames were never recorded, and are black"


def makers_format(name: str, signature: bytes, read: Callable[[Path, int], Picture]) -> Format:
    suffixes = (f".{name.lower()}",)
    return Format(name, suffixes, signature, read, takes_path=True, stand_in=".ome.tif")


def series(
    sizes: Mapping[str, int],
    dtype: DTypeLike,
    read: Callable[[Place, slice], np.ndarray],
    calibration: Calibration,
) -> Iterator[Picture]:
    """A picture for each place along the axes that are not T, Z or C, such as stage positions.

    `read(place, rows)` gives those rows of a frame, whose axes are Y, X and perhaps S.
    """
    frame = {axis: sizes[axis] for axis in "YXS" if axis in sizes}
    stack = {axis: side for axis, side in sizes.items() if axis in ("T", "Z", "C") and side > 1}
    others = {axis: side for axis, side in sizes.items() if axis not in frame | stack}

    def picture(scene: Place) -> Picture:
        def read_frame(index: int, rows: slice) -> np.ndarray:
            place = map(int, np.unravel_index(index, tuple(stack.values())))
            return read(scene | dict(zip(stack, place, strict=True)), rows)

        shape = (*stack.values(), *frame.values())
        pixels = LazyArray(shape, np.dtype(dtype), len(stack), len(stack), read_frame)
        named = [f"{axis}{index + 1}" for axis, index in scene.items() if others[axis] > 1]
        title = " ".join(filter(None, [calibration.title, *named])) or None
        image = Image.of(pixels, "".join(stack | frame))
        return Picture(image, calibration=calibration._replace(title=title), dialect="OME")

    for place in np.ndindex(*others.values()):
        yield picture(dict(zip(others, place, strict=True)))
