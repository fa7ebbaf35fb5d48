"""What a module of `families` gives, and the limits that every reader keeps."""

import contextlib
import math
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from deepcam_jax.errors import InputError
from deepcam_jax.formats.picture import Picture
from deepcam_jax.images import regions

MAX_PIXELS = 300_000_000
MAX_METADATA_BYTES = 64 * 2**20
_MOST_SLICES, _MOST_VALUES = 10**7, 10**14
_FILTERS = threading.RLock()
_LIBRARIES = r"(?!deepcam_jax\.(?!formats)|concurrent|__main__)"
SPLIT_IT = "split it first"  # the cure for a file of several pictures


class UnsupportedError(InputError):
    """The file may well be valid. Any other error from a reader means that it is damaged."""

    def __init__(self, what: str, cure: str = "convert it to PNG or TIFF") -> None:
        super().__init__(f"it is unsupported: {what}; {cure}")


class Capacity(NamedTuple):
    """What a format can hold."""

    dtypes: tuple[str, ...] = ("uint8",)  # other types are refused, and not converted
    side: int = 2**31 - 1  # the largest width or height
    alpha: bool = True
    gray: bool = True  # if not, gray reaches the writer as RGB
    metadata: Mapping[str, float] = {}  # the fields of a `Picture` it keeps, with the most bytes
    dpi: tuple[float, float] | None = None  # the least and the greatest, if it keeps one
    scientific: bool = False  # whether it holds series, stacks, bands and a calibration


def unlimited(*fields: str) -> dict[str, float]:
    return dict.fromkeys(fields, math.inf)


class Stage(NamedTuple):
    """Tasks that may run in any order and on any machine, and again if they are cut short."""

    task: Callable[[int], Any]  # is given its number
    tasks: int
    is_local: bool = False  # it runs where the command does


class RegionWriter(NamedTuple):
    """How a format is written region by region. Of the picture's pixels, only the shape is used."""

    # (path, picture, the shape of each series' blocks) makes the file, and returns any notes.
    create: Callable[[Path, Picture, Sequence[tuple[int, ...]]], Sequence[str]]
    arrays: Callable[[Path, Picture], Sequence[Any]]  # for each series, one to slice and assign to
    stages: Callable[[Path, Picture], Iterable[Stage]]  # what remains once those are filled


class Format(NamedTuple):
    name: str
    suffixes: tuple[str, ...]
    signature: bytes  # a regular expression for a file's first bytes
    # (file, max_pixels). It calls `check_size` before it decodes anything.
    read: Callable[[Any, int], Picture]
    # (path, picture, quality). It is given only what `holds` allows, and may return notes. Unless
    # that is scientific, the pixels are [height, width], or that with colours last.
    write: Callable[[Path, Picture, int | None], Sequence[str] | None] | None = None
    holds: Capacity = Capacity()
    is_ambiguous: bool = False  # other files can start in the same way, so the extension must agree
    takes_path: bool = False  # `read` is given that, and not an open file
    by_region: RegionWriter | None = None
    stand_in: str = ".png"  # the ending of its outputs, if it is not written

    @property
    def is_written(self) -> bool:
        return bool(self.write or self.by_region)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Hides the warnings of readers' libraries. Filters are global, so ours must still pass."""
    with _FILTERS, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", module=_LIBRARIES)
        yield


def check_size(width: int, height: int, max_pixels: int, slices: int = 1, bands: int = 1) -> None:
    """Every four bands count as a pixel."""
    if width * height * slices * math.ceil(bands / 4) > max_pixels:
        claim = (f"{slices} slices of " if slices > 1 else "") + f"{width}x{height} pixels"
        claim += f" in {bands} bands" if bands > 4 else ""
        cure = "`deepcam upscale --max_pixels` raises it"
        raise InputError(f"its header claims {claim}, over the limit of {max_pixels:,}; {cure}")


def check_regions(width: int, height: int, max_pixels: int, slices: int, bands: int) -> None:
    """For pixels that stay in their file. Only a plane is held, or of a large one some rows."""
    if slices > _MOST_SLICES or width * height * slices * bands > _MOST_VALUES:
        claim = (f"{slices:,} slices of " if slices > 1 else "") + f"{width}x{height} pixels"
        raise InputError(f"its header claims {claim}, which no acquisition has")
    held = min(regions.SIDE, height) if regions.is_large(height, width, bands) else height
    if width * held * math.ceil(bands / 4) > max_pixels:
        check_size(width, height, max_pixels, 1, bands)


def check_metadata(size: int) -> None:
    if size > MAX_METADATA_BYTES:
        limit = f"{MAX_METADATA_BYTES // 2**20} MiB"
        raise UnsupportedError(f"its metadata is over the limit of {limit}", "strip it first")


def check_still(frames: int) -> None:
    if frames > 1:
        raise UnsupportedError(f"it has {frames} frames, and all but one would be lost", SPLIT_IT)
