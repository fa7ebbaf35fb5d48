"""The parts in which an image is read, so that it need not fit in memory.

They depend on its shape alone, and so an image gives the same result however it is stored.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from deepcam_jax.images.image import ALL, Image

MOST_PIXELS = 2**25  # of a plane that is taken whole
SIDE = 512  # of a piece. A larger plane is taken in runs of some multiple of this many rows.


class Piece(NamedTuple):
    """A plane, or a rectangle of it."""

    number: int
    rows: slice = ALL
    columns: slice = ALL


def is_large(height: int, width: int, channels: int) -> bool:
    """Whether a plane is taken some rows at a time. Every four channels count as a pixel."""
    return height * width * math.ceil(channels / 4) > MOST_PIXELS


def has_large_planes(image: Image) -> bool:
    return is_large(*image.size, len(image.roles))


def spans(length: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def pieces(image: Image) -> Iterator[Piece]:
    """Pieces of one size that do not overlap. However many are taken, they are evenly spread."""
    sides = [min(side, SIDE) for side in image.size]
    grid = image.plane_count, *np.floor_divide(image.size, sides).tolist()
    count = math.prod(grid)
    golden = round(count * (5**0.5 - 1) / 2)
    stride = next(x for x in range(golden, count + 1) if math.gcd(x, count) == 1)
    for turn in range(count):
        number, *corner = map(int, np.unravel_index((count // 2 + turn * stride) % count, grid))
        yield Piece(
            number, *(slice(i * n, (i + 1) * n) for i, n in zip(corner, sides, strict=True))
        )


def central(size: tuple[int, ...], side: int) -> tuple[slice, slice]:
    """The rows and the columns of a square in the middle of a plane."""
    top, left = (max(length - side, 0) // 2 for length in size[:2])
    return slice(top, top + side), slice(left, left + side)
