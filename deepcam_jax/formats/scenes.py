"""Turns the frames of a microscope maker's file into series that OME can describe."""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import DTypeLike

from deepcam_jax.formats.calibration import Calibration
from deepcam_jax.formats.lazy import LazyArray
from deepcam_jax.formats.picture import Picture
from deepcam_jax.images.image import Image

Place = dict[str, int]  # an index along each axis but Y, X and S
_NOTE = "of the microscope's settings, only the calibration and the channels are kept"
_READING = threading.Lock()  # the makers' libraries share a position in their file


def series(
    sizes: Mapping[str, int],
    dtype: DTypeLike,
    read: Callable[[Place, slice], np.ndarray],
    calibration: Calibration,
) -> Iterator[Picture]:
    """A picture for each place along the axes that are not T, Z or C, such as stage positions.

    `sizes` end in Y, X and perhaps S. `read(place, rows)` gives those rows of a frame.
    """
    frame = {axis: side for axis, side in sizes.items() if axis in ("Y", "X", "S")}
    stack = {axis: side for axis, side in sizes.items() if axis in ("T", "Z", "C") and side > 1}
    others = {axis: side for axis, side in sizes.items() if axis not in frame | stack}

    def picture(scene: Place) -> Picture:
        def read_frame(index: int, rows: slice) -> np.ndarray:
            place = map(int, np.unravel_index(index, tuple(stack.values())))
            with _READING:
                return read(scene | dict(zip(stack, place, strict=True)), rows)

        shape = (*stack.values(), *frame.values())
        pixels = LazyArray(shape, np.dtype(dtype), len(stack), len(stack), read_frame)
        named = [f"{axis}{index + 1}" for axis, index in scene.items() if others[axis] > 1]
        title = " ".join(filter(None, [calibration.title, *named])) or None
        own = Calibration(calibration.axes, calibration.channels, title)
        return Picture(Image.of(pixels, "".join(stack | frame)), annotations=(own,))

    for place in np.ndindex(*others.values()):
        yield picture(dict(zip(others, place, strict=True)))


def together(pictures: Sequence[Picture], *notes: str) -> Picture:
    return pictures[0].replace(other_series=tuple(pictures[1:])).noting(_NOTE, *notes)
