"""Keeps files safe: writes are whole or absent, and a file is known under any of its names."""

import contextlib
import json
import os
import shutil
import uuid
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

from deepcam_jax.errors import InputError

PathLike = str | os.PathLike[str]


def identity(path: Path) -> Hashable:
    """Equal for two names of one file or folder: links, mounts, or `Photos` and `photos`."""
    with contextlib.suppress(OSError):
        status = path.stat()
        if status.st_ino:  # some network drives number no files
            return status.st_dev, status.st_ino
    return os.path.normcase(os.path.realpath(path))


def is_within(path: Path, folder: Path) -> bool:
    """Whether `path`, which need not exist, is `folder` or lies in it, under any name."""
    real = Path(os.path.realpath(path))
    return identity(folder) in map(identity, (real, *real.parents))


def _rename_if_free(source: Path, target: Path) -> bool:
    """Gives a file or a folder a name, unless that is taken. The system itself makes the check."""
    try:
        if source.is_dir():
            source.rename(target)  # which can replace nothing but an empty folder
            return True
        try:
            target.hardlink_to(source)
        except OSError:  # FAT and some network drives have no links, so the name is claimed first
            target.touch(exist_ok=False)
            source.replace(target)
    except OSError:
        if os.path.lexists(target):
            return False
        raise
    source.unlink(missing_ok=True)
    return True


def publish(finished: Path, target: Path, overwrite: bool) -> None:
    """Moves a finished file or folder into place. What it replaces passes on its permissions."""
    if overwrite and target.exists():
        if target.is_dir() == finished.is_dir():
            shutil.copymode(target, finished)
        if target.is_dir() or finished.is_dir():  # no system replaces these in one step
            target.rename(finished.with_name(f".{uuid.uuid4().hex}.replaced"))
        finished.replace(target)
    elif not _rename_if_free(finished, target):
        stem, dot, suffixes = target.name.partition(".")
        aside = finished.rename(
            target.with_name(f"{stem[:200]}-{uuid.uuid4().hex[:6]}{dot}{suffixes}")
        )
        raise InputError(f"{target} appeared during the run and is kept; this result is {aside}")


@contextlib.contextmanager
def atomic(path: PathLike, overwrite: bool = True) -> Iterator[Path]:
    """Yields a hidden path to write to, which is published as `path` if the block succeeds."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder; choose another name")
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        partial.touch(0o600 if path.exists() else 0o666)  # what it replaces may be private
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        publish(partial, path, overwrite)
    except OSError as error:
        if error.filename == str(partial):
            error.filename = str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def write_bytes(path: PathLike, content: bytes, overwrite: bool = True) -> None:
    with atomic(path, overwrite) as partial:
        partial.write_bytes(content)


def check_new(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; choose another name, or pass --overwrite")


def check_distinct(path: Path, other: Path, what: str) -> None:
    """Refuses an output that is its input. `what` is the argument that the user should change."""
    if identity(path) == identity(other):
        raise InputError(f"{path} is the input, which is never overwritten; choose another {what}")


class Journal(dict[str, Any]):
    """A dictionary whose entries are appended to a file as they are made, to outlive a kill."""

    def __init__(self, path: Path) -> None:
        self.path = path
        for line in path.read_bytes().splitlines() if path.exists() else ():
            with contextlib.suppress(ValueError):  # a kill may have torn it
                self.update(json.loads(line))

    def record(self, key: str, value: Any) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("a", encoding="ascii") as file:
            file.write("\n" + json.dumps({key: value}))
        self[key] = value


def write_json(path: PathLike, content: Any) -> None:
    write_bytes(path, (json.dumps(content, indent=1) + "\n").encode())


def is_there(path: Path) -> bool:
    """Unlike `Path.exists`, takes a stale handle, or a name that is too long, for "no"."""
    return os.path.exists(path)  # noqa: PTH110
