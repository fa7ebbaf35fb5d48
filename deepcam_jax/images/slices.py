"""Which planes of a stack are neighbours."""

from collections.abc import Callable

import numpy as np

from deepcam_jax.errors import InputError
from deepcam_jax.images.image import Image

_UNNAMED, _MOST_CHANNELS = "QI", 4


def slice_axes(image: Image) -> str:
    """The axes along which planes follow each other: Z and T, or else one long, unnamed axis."""
    stacked = [axis for axis in image.axes if axis not in f"YX{image.channel_axis}"]
    sides = [one for one in zip(stacked, image.stack_shape, strict=True) if one[1] > 1]
    unnamed = [(axis, side) for axis, side in sides if axis in _UNNAMED]
    named = "".join(axis for axis in "ZT" if axis in dict(sides))
    return named or (unnamed[0][0] if len(unnamed) == 1 and unnamed[0][1] > _MOST_CHANNELS else "")


def slice_axis(image: Image, preferred: str | None = None) -> str:
    """The one of them to use, or "" if there is none."""
    axes = slice_axes(image)
    return preferred if preferred and preferred in axes else axes[:1]


def indices_along(image: Image, axis: str) -> np.ndarray:
    """[runs, length]: the index of each plane, in rows that follow an axis."""
    own = f"YX{image.channel_axis}"
    sides = [(x, n) for x, n in zip(image.axes, image.pixels.shape, strict=True) if x not in own]
    place = next(i for i, (letter, side) in enumerate(sides) if letter == axis and side > 1)
    grid = np.arange(image.plane_count).reshape(image.stack_shape)
    return np.moveaxis(grid, place, -1).reshape(-1, sides[place][1])


def windows(image: Image, count: int, preferred: str | None, name: str) -> np.ndarray:
    """[planes, 2 · count + 1]: each plane among its neighbours. Ends are mirrored: 2 1 0 1 2."""
    if not count:
        return np.arange(image.plane_count)[:, None]
    if not (axis := slice_axis(image, preferred)):
        found = "is one flat picture" if image.plane_count == 1 else "has no axis Z or T"
        raise InputError(
            f"with context={count} a model needs a stack of slices or frames, and {name} {found}; "
            "give a stack, with --axes such as ZYX if it does not say, or learn with context=0"
        )
    runs = indices_along(image, axis)
    padded = np.pad(runs, [(0, 0), (count, count)], "reflect")
    every = np.lib.stride_tricks.sliding_window_view(padded, 2 * count + 1, axis=1)
    return every.reshape(runs.size, -1)[np.argsort(runs, axis=None)]


def read_window(read: Callable[[int], np.ndarray], indices: np.ndarray) -> list[np.ndarray]:
    """The planes. A blank channel was never recorded, so it neither has neighbours nor is one."""
    planes = [read(int(index)) for index in indices]
    if len(planes) == 1:
        return planes
    is_blank = np.array([(one == one[0, 0]).all(axis=(0, 1)) for one in planes])
    is_blank |= is_blank[middle := len(planes) // 2]
    pairs = zip(is_blank, planes, strict=True)
    return [np.where(blank, planes[middle], one) if blank.any() else one for blank, one in pairs]
