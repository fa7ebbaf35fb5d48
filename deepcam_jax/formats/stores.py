"""A Zarr store is a folder, but counts as one file."""

import zipfile
from importlib.resources.abc import Traversable
from pathlib import Path

MARKS = ("zarr.json", ".zgroup", ".zarray")


def is_marked(folder: Path) -> bool:
    return any((folder / mark).is_file() for mark in MARKS)


def folder_in(store: Path, group: str) -> Traversable:
    """A folder of a store, which may be zipped."""
    return zipfile.Path(store, f"{group}/".lstrip("/")) if store.is_file() else store / group


def is_store(path: Path) -> bool:
    return path.is_dir() and (path.suffix.lower() == ".zarr" or is_marked(path))
