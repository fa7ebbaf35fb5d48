"""The one reader of image files."""

import contextlib
import functools
import io
import itertools
import re
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from deepcam_jax._files import PathLike, is_there
from deepcam_jax.errors import InputError
from deepcam_jax.formats import catalogue, colors
from deepcam_jax.formats.interface import (
    MAX_PIXELS,
    Format,
    UnsupportedError,
    check_metadata,
    check_regions,
    quietly,
)
from deepcam_jax.formats.lazy import Key, at
from deepcam_jax.formats.picture import Picture
from deepcam_jax.images.arrays import as_image

_MISSING_FEATURE = re.compile("(un|not )(supported|implemented)|requires(?! a buffer)", re.I)
_WORLD_FILES = (".wld", ".tfw", ".jgw", ".pgw")


def _read(file: BinaryIO, path: Path, max_pixels: int) -> Picture:
    start = file.read(catalogue.SIGNATURE_BYTES)
    if not start:
        raise InputError("it is empty")
    if (found := catalogue.identify(start, path)) is None:
        raise InputError("it is not an image in a format that deepcam knows")
    if found.takes_path and not file.seekable():
        raise UnsupportedError(f"{found.name} through a pipe", "give the file's name")
    if not file.seekable():
        file = io.BytesIO(start + file.read())
    file.seek(0)
    return _read_as(found, path if found.takes_path else file, path, max_pixels)


def _read_as(found: Format, source: BinaryIO | Path, path: Path, max_pixels: int) -> Picture:
    with quietly():
        picture = found.read(source, max_pixels)
    if not all(side for scene in picture.series for side in scene.pixels.shape):
        raise InputError("it has no pixels")
    blobs = (picture.icc_profile, picture.exif, picture.xmp, picture.iptc)
    check_metadata(sum(len(blob or b"") for blob in blobs))
    path = path.absolute()
    sidecars = (*map(path.with_suffix, _WORLD_FILES), path.with_name(f"{path.name}.aux.xml"))
    for sidecar in filter(is_there, sidecars):
        picture = picture.noting(f"{sidecar.name}, which may hold its map position, is not kept")
    return picture.replace(format=found.name)


def _series(path: Path, max_pixels: int) -> tuple[Picture, ...]:
    if catalogue.is_store(path):
        return _read_as(catalogue.by_suffix()[".zarr"], path, path, max_pixels).series
    with path.open("rb") as file:
        return _read(file, path, max_pixels).series


def _cause(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, MemoryError):
        return "there is too little memory to decode it"
    if isinstance(error, RecursionError):
        return f"its metadata is nested more deeply than the limit of {sys.getrecursionlimit():,}"
    if isinstance(error, OSError) and error.strerror and error.filename:
        return error.strerror
    detail = " ".join(str(error).split())[:200] or type(error).__name__
    detail = f"it lacks {detail}" if isinstance(error, KeyError) else detail
    is_missing = isinstance(error, NotImplementedError | Image.DecompressionBombError)
    if is_missing or _MISSING_FEATURE.search(detail):
        return str(UnsupportedError(detail))
    places = ", ".join(reversed(getattr(error, "__notes__", [])))
    return f"it is damaged or cut short{places and f' at {places}'} ({detail})"


@contextlib.contextmanager
def _naming(path: PathLike) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # each codec fails in its own way
        raise InputError(f"cannot read {path}: {_cause(error)}") from None


@functools.lru_cache(maxsize=2)
def _reopened(path: Path, max_pixels: int, opening: uuid.UUID) -> tuple[Picture, ...]:
    return _series(path, max_pixels)


class _InFile:
    """Pixels that name their file if they fail. Another process opens it again, once."""

    def __init__(self, pixels: Any, series: int, name: str, source: tuple[Any, ...]) -> None:
        self.shape, self.dtype = tuple(pixels.shape), pixels.dtype
        self.chunks = getattr(pixels, "chunks", None)
        self._pixels, self._series, self._name, self._source = pixels, series, name, source

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_pixels": None}

    def __getitem__(self, key: Key) -> np.ndarray:
        place = at(f"series {self._series + 1}") if self._series else contextlib.nullcontext()
        with _naming(self._name), place:
            if self._pixels is None:
                self._pixels = _reopened(*self._source)[self._series].pixels
            return self._pixels[key]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[()], dtype)


def read_picture(path: PathLike, max_pixels: int = MAX_PIXELS) -> Picture:
    """Reads a file, a pipe or a store, whose format is told from its content.

    A stack or a large plane is read on demand, if its format allows.
    """
    source = Path(path).absolute(), max_pixels, uuid.uuid4()

    def guarded(index: int, picture: Picture) -> Picture:
        if isinstance((image := picture.image).pixels, np.ndarray):
            return picture
        check_regions(*image.size[::-1], max_pixels, image.plane_count, len(image.roles))
        pixels = _InFile(image.pixels, index, str(path), source)
        return picture.replace(image=image._replace(pixels=pixels))

    with _naming(path):
        return Picture.joined(
            itertools.starmap(guarded, enumerate(_series(Path(path), max_pixels)))
        )


def as_picture(
    image: ArrayLike | Image.Image,
    axes: str | None = None,
    channels: int | None = 1,
    name: str = "the image",
    allows_holes: bool = False,
) -> Picture:
    """An array, by `as_image`; or a Pillow image, with the colours that its file would give."""
    if not isinstance(image, Image.Image):
        return Picture(as_image(image, axes, channels, name, allows_holes))
    picture = colors.from_pillow(image)
    return picture.replace(image=as_image(picture.pixels, axes, name=name))
