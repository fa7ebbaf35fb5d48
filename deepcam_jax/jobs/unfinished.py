"""An output that is filled over hours lies in a hidden folder, until it is whole."""

import contextlib
import hashlib
import logging
import os
import shutil
import zlib
from collections.abc import Iterator
from pathlib import Path

from deepcam_jax._files import Journal, publish
from deepcam_jax.errors import InputError
from deepcam_jax.formats import stores
from deepcam_jax.formats.listing import files_of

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

    if target.is_dir() and not stores.is_marked(target) and any(target.iterdir()):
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
