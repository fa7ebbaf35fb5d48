"""Finds the image files in a folder."""

import os
from pathlib import Path

from deepcam_jax.errors import InputError
from deepcam_jax.formats import catalogue

CHECK_SUFFIX = ".check.png"  # of the figures beside outputs, which are no images to work on


def _is_image(path: Path) -> bool:
    """Formats that we cannot read count too, so that they are named rather than passed over."""
    if path.name.endswith(CHECK_SUFFIX):
        return False
    if path.suffix.lower() in catalogue.BY_SUFFIX:
        return path.is_file() or not path.exists()
    return path.is_file() and catalogue.sniffed(path) is not None


def image_files(folder: Path) -> list[Path]:
    """The images under a folder, sorted. Hidden files and links to folders are left out."""

    def refuse(error: OSError) -> None:
        raise error

    found: list[Path] = []
    for root, folders, names in os.walk(folder, onerror=refuse):
        folders[:] = [name for name in folders if not name.startswith(".")]
        found += filter(_is_image, (Path(root, name) for name in names if not name.startswith(".")))
    if not found:
        raise InputError(f"{folder} holds no images, such as PNGs, JPEGs or TIFFs")
    return sorted(found)
