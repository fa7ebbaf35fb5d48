"""Runs plans into a file or a store, block by block, so that a killed job can resume."""

import functools
import hashlib
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import deepcam_jax
from deepcam_jax.formats import interface, writing
from deepcam_jax.formats.picture import Picture
from deepcam_jax.images import regions
from deepcam_jax.inference import blocks, checking
from deepcam_jax.inference.plan import Plan
from deepcam_jax.inference.storing import Tally
from deepcam_jax.jobs import unfinished

_LOG = logging.getLogger(__name__)
# Calls a task with each number, and gives the numbers with their results, in any order.
Engine = Callable[[Callable[[int], Any], Sequence[int]], Iterator[tuple[int, Any]]]


def in_turn(task: Callable[[int], Any], numbers: Sequence[int]) -> Iterator[tuple[int, Any]]:
    """The engine of one machine, on which a block already takes all the cores."""
    return zip(numbers, map(task, numbers), strict=True)


def _write_block(plan: Plan, grid: regions.Grid, target: Any, number: int) -> list[float]:
    place = np.unravel_index(number, [len(spans) for spans in grid])
    *planes, rows = (spans[index] for spans, index in zip(grid, place, strict=True))
    output, tally = blocks.computed(plan, block := regions.Block(tuple(planes), rows))
    target[output.key(*block)] = output.pixels
    return list(tally)


def _fingerprint(plans: Sequence[Plan], grids: Sequence[regions.Grid], stamp: str) -> str:
    digest = hashlib.sha256(repr((deepcam_jax.__version__, stamp, grids)).encode())
    for plan in plans:
        decided = plan.picture.image.axes, plan.steps, plan.size, plan.options._replace(model=None)
        digest.update(repr(decided).encode())
        for weights in jax.tree.leaves(plan.model.parameters):
            digest.update(np.asarray(weights).tobytes())
    return digest.hexdigest()


def _run(draft: unfinished.Draft, name: str, stage: interface.Stage, engine: Engine) -> list[Any]:
    """The results of all of a stage's tasks, of which only those not yet done are run."""
    keys = [f"{name}.{number}" for number in range(stage.tasks)]
    left = [number for number, key in enumerate(keys) if key not in draft.done]
    for number, result in (in_turn if stage.is_local else engine)(stage.task, left):
        draft.record(keys[number], result)
    return [draft.done[key] for key in keys]


def write(
    plans: Sequence[Plan],
    like: Picture,
    path: Path,
    target: interface.Format,
    stamp: str,
    engine: Engine = in_turn,
) -> tuple[Sequence[Any], list[str]]:
    """Writes a plan for each series of `like`. `stamp` changes with anything else that matters.

    Returns the outputs' pixels, which stay in the file, and notes on what the format lost.
    """
    assert target.filling
    grids, (like, notes) = list(map(blocks.grid_of, plans)), writing.fitted(like, target)
    counts = [math.prod(map(len, grid)) for grid in grids]
    with unfinished.drafting(path, _fingerprint(plans, grids, stamp)) as draft:
        finished = sum(key.startswith("series") for key in draft.done)
        size = sum(one.image.nbytes for one in like.series)
        unfinished.check_room(path, size * (1 - finished / sum(counts)))
        if draft.was_of_other_work:
            _LOG.info("the unfinished %s was of another input or setting, so it starts again", path)
        elif finished:
            _LOG.info("resuming %s, with %d of %d blocks done", path, finished, sum(counts))
        if "created" not in draft.done:
            shapes = [
                blocks.shape_of(x, next(regions.blocks(y)))
                for x, y in zip(plans, grids, strict=True)
            ]
            draft.record("created", target.filling.create(draft.path, like, shapes))
        arrays, tallies = target.filling.arrays(draft.path, like), []
        for index, (plan, grid, array) in enumerate(zip(plans, grids, arrays, strict=True)):
            stage = interface.Stage(
                functools.partial(_write_block, plan, grid, array), counts[index]
            )
            tallies.append(Tally.total(_run(draft, f"series{index}", stage, engine)))
        for index, stage in enumerate(target.filling.stages(draft.path, like)):
            _run(draft, f"stage{index}", stage, engine)
    arrays = target.filling.arrays(path, like)
    for plan, array, tally in zip(plans, arrays, tallies, strict=True):
        checking.check(plan, plan.blank_output(plan.size)._replace(pixels=array), tally)
    return arrays, [*notes, *draft.done["created"]]
