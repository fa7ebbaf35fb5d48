"""A Zarr store is a folder, but counts as one file."""

import hashlib
import os
from pathlib import Path

MARKS = ("zarr.json", ".zgroup", ".zarray")


def is_marked(folder: Path) -> bool:
    return any((folder / mark).is_file() for mark in MARKS)


def is_store(path: Path) -> bool:
    return path.is_dir() and (path.suffix.lower() == ".zarr" or is_marked(path))


def stamp(path: Path) -> str:
    """Changes when a file does, or anything in a store."""
    digest = hashlib.sha256()
    walked = (
        sorted(os.walk(path, followlinks=True))
        if path.is_dir()
        else [(str(path.parent), [], [path.name])]
    )
    for folder, _, names in walked:
        for name in sorted(names):
            status = Path(folder, name).stat()
            digest.update(repr((name, status.st_size, status.st_mtime_ns)).encode())
    return digest.hexdigest()
