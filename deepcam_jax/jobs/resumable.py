"""Runs plans into a file or a store, block by block, so that a killed job can resume.

The output lies in a hidden folder until it is whole.
"""

import contextlib
import hashlib
import logging
import math
import os
import shutil
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from deepcam_jax._files import Journal, publish
from deepcam_jax.errors import InputError
from deepcam_jax.formats import catalogue, interface, writing
from deepcam_jax.formats.catalogue import files_of
from deepcam_jax.formats.picture import Picture
from deepcam_jax.images import regions
from deepcam_jax.inference import running
from deepcam_jax.inference.plan import Plan
from deepcam_jax.inference.running import Map, in_turn, run

_LOG = logging.getLogger(__name__)


def folder_of(target: Path) -> Path:
    code = zlib.crc32(target.name.encode(errors="replace"))
    return target.absolute().with_name(f".{target.name[:48]}.{code:08x}.unfinished")


def check_room(target: Path, size: float) -> None:
    """Refuses an output of this many bytes if its disk cannot take them."""
    existing = next(folder for folder in target.absolute().parents if folder.exists())
    if size > (free := shutil.disk_usage(existing).free):
        cause = f"it needs {size / 1e9:,.2f} GB or more, and its disk has {free / 1e9:,.2f} GB free"
        raise InputError(f"cannot write {target}: {cause}; make room, or write to another disk")


def _stamp(path: Path) -> Iterator[tuple[str, int, int]]:
    walked = (
        os.walk(path, followlinks=True) if path.is_dir() else [(str(path.parent), [], [path.name])]
    )
    for folder, _, names in sorted(walked):
        for name in sorted(names):
            status = Path(folder, name).stat()
            yield name, status.st_size, status.st_mtime_ns


def stamp(path: Path, *settings: object) -> str:
    """A digest that changes when a setting does, or any of the files that hold an image."""
    facts = [fact for file in files_of(path) for fact in _stamp(file)]
    return hashlib.sha256(repr((facts, settings)).encode()).hexdigest()[:32]


@contextlib.contextmanager
def resuming(target: Path, key: str, overwrite: bool) -> Iterator[tuple[Path, Journal]]:
    """The output so far and the journal of its tasks, if they were begun under the same `key`.

    The output is published as `target` if the block succeeds.
    """
    import filelock  # which one photograph need not wait for

    if target.is_dir() and not catalogue.is_marked(target) and any(target.iterdir()):
        raise InputError(
            f"cannot write {target}: it is a folder of other files; choose another name"
        )
    (folder := folder_of(target)).mkdir(0o700 if target.exists() else 0o777, True, exist_ok=True)
    path, lock, is_worth_keeping = folder / "output", filelock.FileLock(folder / "lock", 0), True
    try:
        with lock:
            journal = Journal(folder / "journal")
            if journal.get("key", key) != key:
                _LOG.info(
                    "the unfinished %s was of another input or setting, so it starts again", target
                )
            if not (journal.get("key") == key and "created" in journal and path.exists()):
                shutil.rmtree(path, ignore_errors=True)
                for stale in (path, journal.path):
                    stale.unlink(missing_ok=True)
                (journal := Journal(journal.path)).record("key", key)
            try:
                yield path, journal
                publish(path, target, overwrite)
            finally:
                is_worth_keeping = path.exists() and bool(journal.keys() - {"key", "created"})
    except filelock.Timeout:
        raise InputError(f"another job is writing {target}; wait for it, or stop it") from None
    except InputError as error:
        kept = f". The work so far is in {folder.name}" if is_worth_keeping else ""
        raise InputError(f"{error}{kept}") from None
    finally:
        if not is_worth_keeping:
            shutil.rmtree(folder, ignore_errors=True)


def _journalled(map: Map, journal: Journal, name: str) -> Map:
    """A map that runs only the tasks whose results the journal lacks, and shows its progress."""
    from tqdm import tqdm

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
    grids, (like, notes) = (
        [running.grid_of(x) for x in plans],
        writing.as_stored(like, path, target),
    )
    total = sum(math.prod(len(spans) for spans in grid) for grid in grids)
    with resuming(path, f"{key} {total}", overwrite) as (partial, journal):
        if done := sum(name.startswith("series") for name in journal):
            _LOG.info("resuming %s, with %d of %d blocks done", path, done, total)
        check_room(path, sum(x.image.nbytes for x in like.series) * (1 - done / total))
        if "created" not in journal:
            firsts = (next(regions.blocks(grid)) for grid in grids)
            shapes = [running.shape_of(*pair) for pair in zip(plans, firsts, strict=True)]
            journal.record("created", writer.create(partial, like, shapes))
        for index, (plan, sink) in enumerate(zip(plans, writer.arrays(partial, like), strict=True)):
            run(plan, sink, _journalled(map, journal, f"series{index}"))
        for index, (task, count, is_local) in enumerate(writer.stages(partial, like)):
            _journalled(in_turn if is_local else map, journal, f"stage{index}")(task, range(count))
    return writer.arrays(path, like), [*notes, *journal["created"]]
