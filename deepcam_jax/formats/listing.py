"""Finds the image files in a folder."""

import os
from collections.abc import Iterable
from pathlib import Path

from deepcam_jax.errors import InputError
from deepcam_jax.formats import catalogue, stores

CHECK_SUFFIX = ".check.png"  # of the figures beside outputs, which are no images to work on
_OF_OTHER_FILES_TOO = (".map", ".rec", ".st", ".ali")


def _is_image(path: Path) -> bool:
    """Formats that we cannot read count too, so that they are named rather than passed over."""
    if path.name.endswith(CHECK_SUFFIX):
        return False
    if catalogue.named(path) and path.suffix.lower() not in _OF_OTHER_FILES_TOO:
        return path.is_file() or not path.exists()
    return path.is_file() and catalogue.sniffed(path) is not None


def image_files(folder: Path) -> list[Path]:
    """The images under a folder, sorted. A store is one. Hidden files are left out."""

    def refuse(error: OSError) -> None:
        raise error

    found: list[Path] = []
    for root, folders, names in os.walk(folder, onerror=refuse):
        inner = [Path(root, name) for name in folders if not name.startswith(".")]
        found += filter(stores.is_store, inner)
        folders[:] = [path.name for path in inner if not stores.is_store(path)]
        found += filter(_is_image, (Path(root, name) for name in names if not name.startswith(".")))
    if not found:
        raise InputError(f"{folder} holds no images, such as PNGs, JPEGs or TIFFs")
    return one_of_each_set(sorted(found))


def files_of(path: Path) -> list[Path]:
    """The files that hold an image: one, unless it belongs to a set of OME-TIFFs."""
    from deepcam_jax.formats.families.tiff import ome  # work on arrays needs no tifffile

    return ome.files_of_set(path) if catalogue.is_ome_tiff(path) else [path]


def one_of_each_set(paths: Iterable[Path]) -> list[Path]:
    """Without the files whose image an earlier one gives too."""
    kept, seen = [], set[Path]()
    for path in paths:
        if path not in seen:
            kept.append(path)
            seen.update(files_of(path))
    return kept
