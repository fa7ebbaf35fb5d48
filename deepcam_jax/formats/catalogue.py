"""Which files are images, and in which of the formats of `families`.

A Zarr store is a folder, but counts as one file.
"""

import functools
import importlib
import os
import pkgutil
import re
import zipfile
from collections.abc import Iterable
from importlib.resources.abc import Traversable
from pathlib import Path

from deepcam_jax._files import PathLike
from deepcam_jax.errors import InputError
from deepcam_jax.formats import families
from deepcam_jax.formats.interface import Format

SIGNATURE_BYTES = 256
MARKS = ("zarr.json", ".zgroup", ".zarray")
CHECK_SUFFIX = ".check.png"  # of the figures beside outputs, which are no images to work on
_OF_OTHER_FILES_TOO = (".map", ".rec", ".st", ".ali")


@functools.cache
def formats() -> dict[str, Format]:
    """By name. Their libraries load on the first call, so work on arrays needs none of them."""
    return {
        kind.name: kind
        for module in pkgutil.iter_modules(families.__path__)
        for kind in importlib.import_module(f"{families.__name__}.{module.name}").FORMATS
    }


@functools.cache
def by_suffix() -> dict[str, Format]:
    return {suffix: kind for kind in formats().values() for suffix in kind.suffixes}


def written_suffixes() -> list[str]:
    return [kind.suffixes[0] for kind in formats().values() if kind.is_written]


def suffix_of(path: Path) -> str:
    """The extension in lower case, which has two parts in .zarr.zip and .nii.gz."""
    both = "".join(path.suffixes[-2:]).lower()
    return both if both in by_suffix() else path.suffix.lower()


def named(path: Path) -> Format | None:
    """The format that a name suggests."""
    return by_suffix().get(suffix_of(path))


def is_ome_tiff(path: Path) -> bool:
    return path.name.lower().endswith((".ome.tif", ".ome.tiff", ".ome.btf"))


def bare(path: Path) -> Path:
    """Without an extension that names a format."""
    return path.with_name(path.name[: -len(suffix_of(path))]) if named(path) else path


def identify(start: bytes, path: Path) -> Format | None:
    """The format that a file's first bytes announce. Its extension only settles a doubt."""
    fitting = [kind for kind in formats().values() if re.match(kind.signature, start, re.S)]
    if (fields := named(path)) in fitting and fields.signature:
        return fields
    certain = [kind for kind in fitting if not kind.is_ambiguous]
    return certain[0] if certain else fields if fields in fitting else None


def sniffed(path: Path) -> Format | None:
    """The format of a file, or None if that is unknown or the file cannot be read."""
    if is_store(path):
        return by_suffix()[".zarr"]
    try:
        with path.open("rb") as file:
            return identify(file.read(SIGNATURE_BYTES), path)
    except OSError:
        return None


def format_for(path: PathLike) -> Format:
    if (fields := named(Path(path))) is None:
        endings = " ".join(written_suffixes())
        raise InputError(f"cannot tell a format from the name {path}; end it in {endings}")
    return fields


def is_marked(folder: Path) -> bool:
    return any((folder / mark).is_file() for mark in MARKS)


def folder_in(store: Path, group: str) -> Traversable:
    """A folder of a store, which may be zipped."""
    return zipfile.Path(store, f"{group}/".lstrip("/")) if store.is_file() else store / group


def is_store(path: Path) -> bool:
    return path.is_dir() and (path.suffix.lower() == ".zarr" or is_marked(path))


def _is_image(path: Path) -> bool:
    """Formats that we cannot read count too, so that they are named rather than passed over."""
    if path.name.endswith(CHECK_SUFFIX):
        return False
    if named(path) and path.suffix.lower() not in _OF_OTHER_FILES_TOO:
        return path.is_file() or not path.exists()
    return path.is_file() and sniffed(path) is not None


def image_files(folder: Path) -> list[Path]:
    """The images under a folder, sorted. A store is one. Hidden files are left out."""

    def refuse(error: OSError) -> None:
        raise error

    found: list[Path] = []
    for root, folders, names in os.walk(folder, onerror=refuse):
        inner = [Path(root, name) for name in folders if not name.startswith(".")]
        found += filter(is_store, inner)
        folders[:] = [path.name for path in inner if not is_store(path)]
        found += filter(_is_image, (Path(root, name) for name in names if not name.startswith(".")))
    if not found:
        raise InputError(f"{folder} holds no images, such as PNGs, JPEGs or TIFFs")
    return one_of_each_set(sorted(found))


def files_of(path: Path) -> list[Path]:
    """The files that hold an image: one, unless it belongs to a set of OME-TIFFs."""
    from deepcam_jax.formats.families.tiff import ome  # work on arrays needs no tifffile

    return ome.files_of_set(path) if is_ome_tiff(path) else [path]


def one_of_each_set(paths: Iterable[Path]) -> list[Path]:
    """Without the files whose image an earlier one gives too."""
    kept, seen = [], set[Path]()
    for path in paths:
        if path not in seen:
            kept.append(path)
            seen.update(files_of(path))
    return kept
