"""A plan as a lazy Dask array."""

import functools
import sys
import uuid
from collections.abc import Callable
from typing import Any

import dask
import dask.array
import jax
import numpy as np

from deepcam_jax._parallel import share_accelerator
from deepcam_jax.images.regions import Block, Grid
from deepcam_jax.inference import running, storing
from deepcam_jax.inference.plan import Plan


def _chunk(plan: Plan, grid: Grid, pixels: np.ndarray, block_id: tuple[int, ...]) -> np.ndarray:
    if "distributed" in sys.modules:  # so this may be one of several workers
        share_accelerator()
    like = plan.blank_output(plan.size)
    stack = [i for axis, i in zip(like.axes, block_id, strict=True) if axis in like.stack_axes]
    *planes, rows = map(list.__getitem__, grid, [*stack, block_id[like.axes.index("Y")]])
    inputs = plan.picture.image._replace(pixels=np.asarray(pixels))
    output, statistics = running.computed(plan, Block(tuple(planes), rows), inputs)
    storing.warn_of_losses(statistics, output.dtype, plan.name)
    return output.pixels


def _deepcam(
    pixels: np.ndarray, run: Callable[..., np.ndarray], block_id: Any = None
) -> np.ndarray:
    return run(pixels, block_id)


def _chunk_sizes(image: Any, grid: Grid) -> tuple[Any, ...]:
    *stack, rows = (tuple(span.stop - span.start for span in spans) for spans in grid)
    sides = zip(image.key(stack, rows), image.pixels.shape, strict=True)
    return tuple(sizes if isinstance(sizes, tuple) else (side,) for sizes, side in sides)


def _overlapping(plan: Plan, grid: Grid) -> dask.array.Array:
    """The input, with a chunk for each block that holds all that the block needs.

    `map_overlap` cannot give this, since the margin of a resized block varies.
    """
    image, needs = plan.picture.image, Grid()
    for axis, spans in enumerate(grid):
        firsts = [spans[0] for spans in grid]
        varied = ([*firsts[:axis], span, *firsts[axis + 1 :]] for span in spans)
        found = (running.needed(plan, Block(tuple(planes), rows)) for *planes, rows in varied)
        needs.append([(*block.planes, block.rows)[axis] for block in found])
    pixels = image.pixels
    for axis, spans in enumerate(image.key(needs[:-1], needs[-1])):
        if isinstance(spans, list) and len(indices := np.r_[*spans]) > pixels.shape[axis]:
            pixels = dask.array.take(pixels, indices, axis)
    return pixels.rechunk(_chunk_sizes(image, needs))


def as_dask(plan: Plan) -> dask.array.Array:
    """The output of a plan whose pixels are a Dask array. Each chunk is one block."""
    image, like, grid = plan.picture.image, plan.blank_output(plan.size), running.grid_of(plan)
    outline = image._replace(pixels=jax.ShapeDtypeStruct(image.pixels.shape, image.dtype))
    bare = plan._replace(picture=plan.picture.replace(image=outline))
    # As a task of its own, the model goes to each worker once.
    run = dask.delayed(functools.partial, traverse=False)(functools.partial(_chunk, bare, grid))
    return dask.array.map_blocks(
        _deepcam,
        _overlapping(plan, grid),
        run,
        name=f"deepcam-{uuid.uuid4().hex}",
        chunks=_chunk_sizes(like, grid),
        drop_axis=[image.axes.index("S")] if len(like.axes) < len(image.axes) else [],
        new_axis=[len(image.axes)] if len(like.axes) > len(image.axes) else None,
        meta=np.empty((0,) * len(like.axes), like.dtype),
    )
