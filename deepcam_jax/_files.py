"""Keeps files safe: writes are whole or absent, and a file is known under any of its names."""

import contextlib
import json
import os
import time
import uuid
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any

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


@contextlib.contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yields a hidden path to write to, which takes the place of `path` if the block succeeds."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    except OSError as error:
        if error.filename == str(partial):
            error.filename = str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def write_bytes(path: PathLike, content: bytes) -> None:
    with atomic(path) as partial:
        partial.write_bytes(content)


def write_json(path: PathLike, content: Any) -> None:
    write_bytes(path, (json.dumps(content, indent=1) + "\n").encode())


def is_there(path: Path) -> bool:
    """Unlike `Path.exists`, takes a stale handle, or a name that is too long, for "no"."""
    return os.path.exists(path)  # noqa: PTH110


def comes_true(condition: Callable[[], bool], seconds: float) -> bool:
    """Waits for something that another host writes, which a network drive may show late."""
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.1)
    return True
