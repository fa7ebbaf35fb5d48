"""Finds the image files in a folder."""

import os
from pathlib import Path

from deepcam_jax.errors import InputError
from deepcam_jax.formats.picture import FORMAT_NAMES, SUFFIXES, sniff_format

_OTHER_IMAGES = {".avif", ".heic", ".heif", ".jxl", ".jp2", ".exr", ".psd", ".tga", ".ppm", ".pgm"}


def _is_image(path: Path) -> bool:
    """Formats that we cannot read count too, so that they are named rather than passed over."""
    if path.suffix.lower() in SUFFIXES.keys() | _OTHER_IMAGES:
        return path.is_file() or not path.exists()
    try:
        # Camera raw files look like TIFF, and any text may start with "BM".
        return path.is_file() and sniff_format(path) not in (None, "TIFF", "BMP")
    except OSError:
        return False


def image_files(folder: Path) -> list[Path]:
    """The images under a folder, sorted. Hidden files and links to folders are left out."""

    def refuse(error: OSError) -> None:
        raise error

    found: list[Path] = []
    for root, folders, names in os.walk(folder, onerror=refuse):
        folders[:] = [name for name in folders if not name.startswith(".")]
        found += filter(_is_image, (Path(root, name) for name in names if not name.startswith(".")))
    if not found:
        raise InputError(f"{folder} holds no images; the formats are {FORMAT_NAMES}")
    return sorted(found)
