"""The parts in which an image is read, so that it need not fit in memory.

A plane is cut by its shape alone, and so it gives the same result however it is stored.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from deepcam_jax.images.image import ALL, Image

MOST_PIXELS = 2**25  # of a plane that is taken whole
SIDE = 512  # of a piece. A larger plane is taken in some multiple of this many rows.
USUAL_VALUES, MOST_VALUES, _LEAST_RUNS = 2**21, 2**25, 8


class Piece(NamedTuple):
    """A plane, or a rectangle of it."""

    number: int
    rows: slice = ALL
    columns: slice = ALL


class Block(NamedTuple):
    """The same rows of a run of planes."""

    planes: tuple[slice, ...]  # along each axis that stacks them
    rows: slice


Grid = list[list[slice]]  # the spans of blocks along each axis that stacks planes, and then rows


def is_large(height: int, width: int, channels: int) -> bool:
    """Whether a plane is taken some rows at a time. Every four channels count as a pixel."""
    return height * width * math.ceil(channels / 4) > MOST_PIXELS


def has_large_planes(image: Image) -> bool:
    return is_large(*image.size, len(image.roles))


def spans(length: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def wider(span: slice, halo: int, length: int) -> slice:
    return slice(max(span.start - halo, 0), min(span.stop + halo, length))


def with_halo(image: Image, block: Block, axis: int | None, planes: int, rows: int) -> Block:
    """A block with some more `planes` on each side along `axis`, and some more `rows`."""
    halos = (planes * (i == axis) for i in range(len(block.planes)))
    stacked = tuple(map(wider, block.planes, halos, image.stack_shape))
    return Block(stacked, wider(block.rows, rows, image.size[0]))


def _chunk_depths(image: Image) -> list[int]:
    """Along each axis that stacks planes, how many are stored together."""
    chunks = getattr(image.pixels, "chunks", None) or [1] * len(image.axes)
    return [
        int(np.max(x))
        for axis, x in zip(image.axes, chunks, strict=True)
        if axis in image.stack_axes
    ]


def grid(image: Image, height: int, axis: int | None = None, least: int = 1) -> Grid:
    """Blocks for an output of this `height`. Runs are of `least` planes along `axis`, if they fit.

    By default they follow the deepest chunks, so that few are decoded twice.
    """
    (rows, width), channels, depths = image.size, len(image.roles), _chunk_depths(image)
    steps, step, values = [1] * len(depths), height, rows * width * channels
    if has_large_planes(image):
        step = max(MOST_VALUES // 2 * rows // (values * SIDE), 1) * SIDE
    elif steps:
        if axis is None:
            axis = max(range(len(steps)), key=lambda i: (depths[i], image.stack_shape[i]))
        usual = min(USUAL_VALUES // values, image.stack_shape[axis] // _LEAST_RUNS)
        most = MOST_VALUES * rows**2 // (values * height**2)
        steps[axis] = max(min(max(usual, least, depths[axis]), most), 1)
    return [*map(spans, image.stack_shape, steps), spans(height, step)]


def blocks(spans: Grid) -> Iterator[Block]:
    return (Block(tuple(planes), rows) for *planes, rows in itertools.product(*spans))


def read(image: Image, block: Block) -> Image:
    return image._replace(pixels=np.asarray(image.pixels[image.key(*block)]))


def piece_size(size: tuple[int, int]) -> list[int]:
    """Pieces cover nearly all of a plane, and begin where JPEG's blocks do."""
    return [x if x <= SIDE else x // -(-x // SIDE) // 16 * 16 for x in size]


def pieces(count: int, size: tuple[int, int]) -> Iterator[Piece]:
    """Equal pieces of so many planes. However many are taken, they are evenly spread."""
    sides = piece_size(size)
    shape = count, *np.floor_divide(size, sides).tolist()
    total = math.prod(shape)
    golden = round(total * (5**0.5 - 1) / 2)
    stride = next(x for x in range(golden, total + 1) if math.gcd(x, total) == 1)
    for turn in range(total):
        number, *corner = map(int, np.unravel_index((total // 2 + turn * stride) % total, shape))
        yield Piece(
            number, *(slice(i * n, (i + 1) * n) for i, n in zip(corner, sides, strict=True))
        )


def central(size: tuple[int, ...], side: int) -> tuple[slice, slice]:
    """The rows and the columns of a square in the middle of a plane."""
    top, left = (max(length - side, 0) // 2 for length in size[:2])
    return slice(top, top + side), slice(left, left + side)
