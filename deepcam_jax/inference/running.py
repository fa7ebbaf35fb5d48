"""Runs a plan block by block, into an array in memory or in a file, here or on a cluster."""

import functools
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from deepcam_jax.images import regions
from deepcam_jax.images.image import Image
from deepcam_jax.inference import blocks
from deepcam_jax.inference.plan import Plan
from deepcam_jax.inference.storing import Statistics, warn_of_losses

_LOG = logging.getLogger(__name__)
# Calls a task with each number, and gives the numbers with their results, in any order.
Map = Callable[[Callable[[int], Any], Sequence[int]], Iterator[tuple[int, Any]]]


def in_turn(task: Callable[[int], Any], numbers: Sequence[int]) -> Iterator[tuple[int, Any]]:
    """The map of one machine, on which a block already takes all the cores."""
    return zip(numbers, map(task, numbers), strict=True)


def _write_block(plan: Plan, grid: regions.Grid, sink: Any, number: int) -> Statistics:
    place = np.unravel_index(number, [len(spans) for spans in grid])
    *planes, rows = (spans[index] for spans, index in zip(grid, place, strict=True))
    block = regions.Block(tuple(planes), rows)
    if isinstance(sink, np.ndarray):
        output = plan.blank_output(plan.size)._replace(pixels=sink)
        return blocks.fill(plan, block, regions.read(output, block))
    output, statistics = blocks.computed(plan, block)
    sink[output.key(*block)] = output.pixels
    return statistics


def run(plan: Plan, sink: Any = None, map: Map = in_turn) -> Image:
    """The output. Its pixels are `sink`, which is assigned to by slices; by default a new array."""
    like, grid = plan.blank_output(plan.size), blocks.grid_of(plan)
    output = like._replace(pixels=np.empty(like.pixels.shape, like.dtype) if sink is None else sink)
    task = functools.partial(_write_block, plan, grid, output.pixels)
    results = map(task, range(math.prod(len(spans) for spans in grid)))
    total = Statistics.total(statistics for _, statistics in results)
    if 2 * total.spared > total.values:
        _LOG.info(
            "%s has almost no white noise, so little changes; see --model microscope", plan.name
        )
    warn_of_losses(total, output.dtype, plan.name)
    return output
