"""Runs plans into a file or a store, block by block, so that a killed job can resume."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from deepcam_jax._files import Journal
from deepcam_jax.formats import interface, writing
from deepcam_jax.formats.picture import Picture
from deepcam_jax.images import regions
from deepcam_jax.inference import blocks
from deepcam_jax.inference.plan import Plan
from deepcam_jax.inference.running import Map, in_turn, run
from deepcam_jax.jobs import unfinished

_LOG = logging.getLogger(__name__)


def _journalled(map: Map, journal: Journal, name: str) -> Map:
    """A map that runs only the tasks whose results the journal lacks, and shows its progress."""

    def resumed(task: Callable[[int], Any], numbers: Sequence[int]) -> Iterator[tuple[int, Any]]:
        left = [number for number in numbers if f"{name}.{number}" not in journal]
        options: dict[str, Any] = {"unit": "block", "leave": False, "disable": None, "delay": 1}
        for number, result in tqdm(map(task, left), total=len(left), **options):
            journal.record(f"{name}.{number}", result)
        return ((number, journal[f"{name}.{number}"]) for number in numbers)

    return resumed


def write(
    plans: Sequence[Plan],
    like: Picture,
    path: Path,
    target: interface.Format,
    key: str,
    overwrite: bool,
    map: Map,
) -> tuple[Sequence[Any], list[str]]:
    """Writes a plan for each series of `like`. Work under the same `key` is resumed.

    Returns the outputs' pixels, which stay in the file, and notes on what the format lost.
    """
    writer = target.by_region
    assert writer
    grids, (like, notes) = [blocks.grid_of(x) for x in plans], writing.as_stored(like, path, target)
    total = sum(math.prod(len(spans) for spans in grid) for grid in grids)
    with unfinished.resuming(path, f"{key} {total}", overwrite) as (partial, journal):
        if done := sum(name.startswith("series") for name in journal):
            _LOG.info("resuming %s, with %d of %d blocks done", path, done, total)
        unfinished.check_room(path, sum(x.image.nbytes for x in like.series) * (1 - done / total))
        if "created" not in journal:
            firsts = (next(regions.blocks(grid)) for grid in grids)
            shapes = [blocks.shape_of(*pair) for pair in zip(plans, firsts, strict=True)]
            journal.record("created", writer.create(partial, like, shapes))
        for index, (plan, sink) in enumerate(zip(plans, writer.arrays(partial, like), strict=True)):
            run(plan, sink, _journalled(map, journal, f"series{index}"))
        for index, (task, count, is_local) in enumerate(writer.stages(partial, like)):
            _journalled(in_turn if is_local else map, journal, f"stage{index}")(task, range(count))
    return writer.arrays(path, like), [*notes, *journal["created"]]
