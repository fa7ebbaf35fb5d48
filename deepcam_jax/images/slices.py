"""The planes of a stack: which are neighbours, and which are a fair sample of it."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from deepcam_jax.errors import InputError
from deepcam_jax.images import color
from deepcam_jax.images.image import Image

_UNNAMED, _MOST_CHANNELS = "QI", 4
_MOST_PLANES, _STRIP_ROWS, _BLOCK = 8, 64, 8


def slice_axes(image: Image) -> str:
    """The axes along which planes follow each other: Z and T, or else one long, unnamed axis."""
    sides = [pair for pair in zip(image.stack_axes, image.stack_shape, strict=True) if pair[1] > 1]
    unnamed = [(axis, side) for axis, side in sides if axis in _UNNAMED]
    named = "".join(axis for axis in "ZT" if axis in dict(sides))
    return named or (unnamed[0][0] if len(unnamed) == 1 and unnamed[0][1] > _MOST_CHANNELS else "")


def slice_axis(image: Image, preferred: str | None = None) -> str:
    """The one of them to use, or "" if there is none."""
    axes = slice_axes(image)
    return preferred if preferred and preferred in axes else axes[:1]


def _position(image: Image, axis: str) -> int:
    """Where an axis is among those that stack planes."""
    sides = enumerate(zip(image.stack_axes, image.stack_shape, strict=True))
    return next(i for i, (letter, side) in sides if letter == axis and side > 1)


def indices_along(image: Image, axis: str) -> np.ndarray:
    """[runs, length]: the index of each plane, in rows that follow an axis."""
    grid, place = np.arange(image.plane_count).reshape(image.stack_shape), _position(image, axis)
    return np.moveaxis(grid, place, -1).reshape(-1, image.stack_shape[place])


def context_axis(image: Image, count: int, preferred: str | None, name: str) -> int | None:
    """Along which of the axes that stack planes a model finds `count` neighbours, if any."""
    if count and not slice_axis(image, preferred):
        found = "is one flat picture" if image.plane_count == 1 else "has no axis Z or T"
        raise InputError(
            f"with context={count} a model needs a stack of slices or frames, and {name} {found}; "
            "give a stack, with --axes such as ZYX if it does not say, or learn with context=0"
        )
    return _position(image, slice_axis(image, preferred)) if count else None


def flat(shape: tuple[int, ...], place: Iterable[int]) -> int:
    """The index of the plane at a place in a stack."""
    return int(np.ravel_multi_index(tuple(place), shape)) if shape else 0


def window(shape: tuple[int, ...], place: Any, axis: int | None, count: int) -> list[int]:
    """The indices of a plane and its neighbours. The ends of a stack are mirrored: 2 1 0 1 2."""
    if axis is None:
        return [flat(shape, place)]
    period = 2 * shape[axis] - 2
    folded = (place[axis] + np.arange(-count, count + 1)) % period
    along = np.minimum(folded, period - folded)
    return [flat(shape, (*place[:axis], index, *place[axis + 1 :])) for index in along]


def read_window(read: Callable[[int], np.ndarray], indices: Iterable[int]) -> list[np.ndarray]:
    """The planes. A blank channel was never recorded, so it neither has neighbours nor is one."""
    planes = list(map(read, indices))
    if len(planes) == 1:
        return planes
    is_blank = np.array([(plane == plane[0, 0]).all(axis=(0, 1)) for plane in planes])
    is_blank |= is_blank[middle := len(planes) // 2]
    pairs = zip(is_blank, planes, strict=True)
    return [
        np.where(blank, planes[middle], plane) if blank.any() else plane for blank, plane in pairs
    ]


def sampled_indices(count: int) -> range:
    return range(0, count, -(-count // _MOST_PLANES))


def as_sample(planes: Sequence[np.ndarray], most_values: int = 2**24) -> np.ndarray:
    """[1, rows, width, channels] as floats: the planes one under another, or strips of them."""
    height = len(planes[0])
    rows = np.arange(height - height % _BLOCK if len(planes) > 1 and height > _BLOCK else height)
    rows = rows[rows // _STRIP_ROWS % -(-len(planes) * planes[0].size // most_values) == 0]
    sample = np.concatenate([plane[rows] for plane in planes])[None]
    return color.to_float(sample, np.result_type(sample, np.float32))
