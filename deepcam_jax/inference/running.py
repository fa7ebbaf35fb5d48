"""Runs a plan block by block, into an array in memory or in a file, here or on a cluster.

Blocks need nothing from each other.
"""

import functools
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from deepcam_jax._parallel import free_cores, host_map, serial_numpy
from deepcam_jax.errors import InputError
from deepcam_jax.images import holes, regions, slices
from deepcam_jax.images.image import Image
from deepcam_jax.images.regions import Block
from deepcam_jax.images.resize import nearest_indices
from deepcam_jax.inference import storing, strips
from deepcam_jax.inference.plan import Plan
from deepcam_jax.inference.storing import Statistics, warn_of_losses
from deepcam_jax.model.measured.steps import Gain

_LOG = logging.getLogger(__name__)

_SMALL_PLANE = 2**22  # values of output, of which each core can hold a plane
# Calls a task with each number, and gives the numbers with their results, in any order.
Map = Callable[[Callable[[int], Any], Sequence[int]], Iterator[tuple[int, Any]]]


def grid_of(plan: Plan) -> regions.Grid:
    if plan.deconvolver:
        return plan.deconvolver.grid(plan.picture.image)
    return regions.grid(plan.picture.image, plan.size[0], plan.context_axis, 2 * plan.model.context)


def needed(plan: Plan, block: Block) -> Block:
    """The part of the input that a block of the output depends on."""
    image = plan.picture.image
    planes, rows = plan.deconvolver.with_halo(image, block) if plan.deconvolver else block
    # A hole that a pixel can see is filled from no further off than that pixel, diagonally.
    more = 2 * strips.reach(plan) * (image.dtype.kind == "f" or plan.picture.no_data is not None)
    block = Block(planes, strips.needed_rows(plan, rows))
    return regions.with_halo(image, block, plan.context_axis, plan.model.context, more)


def _fill_planes(
    plan: Plan, window: strips.Window, rows: slice, targets: list[np.ndarray]
) -> Statistics:
    """The plan's steps are fitted."""
    parts = []
    for some, batch in strips.strips(window, plan, rows, targets[0]):
        place = slice(some.start - rows.start, some.stop - rows.start)
        pairs = zip(batch, targets, strict=True)
        parts += [storing.store(values, plan.units, target[place]) for values, target in pairs]
    gains = [step for step in plan.steps if isinstance(step, Gain)]
    is_spared = any(gain.share.flat[gain.gain.argmin()] < 0.1 for gain in gains)
    total = Statistics.total(parts)
    return total._replace(spared=total.values * is_spared)


def _on_a_core_each(plan: Plan, output: Image, batches: int) -> int:
    """How many of the batches get a core each. That is faster than cutting each among the cores."""
    is_small = output.pixels.size <= _SMALL_PLANE * output.plane_count
    rounds = batches // free_cores() if is_small and plan.network is plan.model else 0
    return rounds * free_cores()


@serial_numpy()
def fill(plan: Plan, block: Block, output: Image, inputs: Image | None = None) -> Statistics:
    """Writes a block into `output`, which holds just that. `inputs` are the `needed` part."""
    if plan.deconvolver:
        wide = plan.deconvolver.with_halo(plan.picture.image, block)
        denoised, statistics = computed(plan._replace(deconvolver=None), wide, inputs)
        plan.deconvolver.fill(output, block, denoised, wide)
        return statistics
    picture, region = plan.picture, needed(plan, block)
    image = inputs or regions.read(picture.image, region)
    own_rows = nearest_indices(picture.image.size[0], plan.size[0])[block.rows] - region.rows.start
    corner = np.array([span.start for span in region.planes], int)

    cached = functools.lru_cache(2 * plan.model.context + free_cores() * strips.batch_size(plan))

    @cached
    def holes_in(index: int) -> np.ndarray | None:
        return holes.find(image.plane(index), picture.no_data, image.roles)

    @cached
    def filled(index: int) -> np.ndarray:
        return holes.filled(image.plane(index), holes_in(index), plan.model.architecture.one_sided)

    def place_of(number: int) -> np.ndarray:
        within = np.unravel_index(number, output.stack_shape)
        return np.array([x.start + i for x, i in zip(block.planes, within, strict=True)], int)

    def fill_batch(numbers: range) -> Statistics:
        places, count = list(map(place_of, numbers)), plan.model.context
        windows = [
            slices.window(image.stack_shape, x - corner, plan.context_axis, count) for x in places
        ]
        middles = [
            (window[len(window) // 2], output.plane(i))
            for window, i in zip(windows, numbers, strict=True)
        ]
        can_mark_holes = output.dtype.kind == "f" or output.dtype == image.dtype
        if not can_mark_holes and any(holes_in(index) is not None for index, _ in middles):
            raise InputError(f"it has holes, which an output of {output.dtype} cannot mark")
        read = zip(*(slices.read_window(filled, window) for window in windows), strict=True)
        planes = [np.stack(some) if some[1:] else some[0][None] for some in read]
        first = slices.flat(picture.image.stack_shape, places[0])
        fitted = plan._replace(steps=plan.fitted_to(planes[len(planes) // 2][0], first))
        window = strips.Window(planes, region.rows.start)
        statistics = _fill_planes(fitted, window, block.rows, [target for _, target in middles])
        for index, target in middles:
            holes.put_back(target, image.plane(index), own_rows, holes_in(index), picture.no_data)
        return statistics

    size = min(strips.batch_size(plan), -(-output.plane_count // free_cores()))
    batches = [range(x.start, x.stop) for x in regions.spans(output.plane_count, size)]
    count = _on_a_core_each(plan, output, len(batches))
    return Statistics.total(
        [*host_map(fill_batch, batches[:count]), *map(fill_batch, batches[count:])]
    )


def shape_of(plan: Plan, block: Block) -> tuple[int, ...]:
    whole = plan.blank_output(plan.size)
    return whole.pixels[whole.key(*block)].shape


def computed(plan: Plan, block: Block, inputs: Image | None = None) -> tuple[Image, Statistics]:
    """A block of the output, in an array of its own."""
    like = plan.blank_output(plan.size)
    output = like._replace(pixels=np.empty(shape_of(plan, block), like.dtype))
    return output, fill(plan, block, output, inputs)


def in_turn(task: Callable[[int], Any], numbers: Sequence[int]) -> Iterator[tuple[int, Any]]:
    """The map of one machine, on which a block already takes all the cores."""
    return zip(numbers, map(task, numbers), strict=True)


def _write_block(plan: Plan, grid: regions.Grid, sink: Any, number: int) -> Statistics:
    place = np.unravel_index(number, [len(spans) for spans in grid])
    *planes, rows = (spans[index] for spans, index in zip(grid, place, strict=True))
    block = regions.Block(tuple(planes), rows)
    if isinstance(sink, np.ndarray):
        output = plan.blank_output(plan.size)._replace(pixels=sink)
        return fill(plan, block, regions.read(output, block))
    output, statistics = computed(plan, block)
    sink[output.key(*block)] = output.pixels
    return statistics


def run(plan: Plan, sink: Any = None, map: Map = in_turn) -> Image:
    """The output. Its pixels are `sink`, which is assigned to by slices; by default a new array."""
    like, grid = plan.blank_output(plan.size), grid_of(plan)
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
