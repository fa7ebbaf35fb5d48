"""Finds images: in a folder, in a data set known by name, or in memory."""

import collections
import dataclasses
import functools
import logging
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import cast

import numpy as np
import platformdirs
from numpy.typing import ArrayLike
from PIL import Image

from deepcam_jax._files import PathLike
from deepcam_jax.errors import InputError
from deepcam_jax.formats.families import unsupported
from deepcam_jax.formats.listing import image_files
from deepcam_jax.formats.picture import Picture
from deepcam_jax.formats.reading import as_picture, read_picture, slice_count
from deepcam_jax.images import color, holes
from deepcam_jax.images.arrays import MOST_CHANNELS, checked_image

_LOG = logging.getLogger(__name__)
DATA_SETS = ("T91", "Set5", "Set14", "Set12", "Train400", "CID22", "PolyU")

Source = ArrayLike | Image.Image | PathLike
Images = PathLike | Mapping[str, Source] | Iterable[Source]


def data_folders() -> list[Path]:
    """Where data sets are looked for, in order. `deepcam fetch` writes to the first."""
    chosen = [Path(folder).expanduser() for folder in [os.environ.get("DEEPCAM_DATA")] if folder]
    checkouts = [root / "third_party_data" for root in (Path.cwd(), Path(__file__).parents[2])]
    cache = platformdirs.user_cache_path("deepcam_jax") / "data"
    return [*chosen, *filter(Path.is_dir, checkouts), cache]


def locate(name_or_path: PathLike) -> Path:
    path = Path(name_or_path)
    if not os.fspath(name_or_path):
        raise InputError("the name of the images is empty; give a folder or a data set")
    for candidate in [path, *(folder / path for folder in data_folders())]:
        if candidate.exists():
            return candidate
    if (name := path.as_posix().partition("/")[0]) in DATA_SETS and not any(
        (folder / name).exists() for folder in data_folders()
    ):
        raise InputError(f"the data set {name} is not here; run `deepcam fetch {name}`")
    raise InputError(f"there is no folder {path}; give one, or one of {', '.join(DATA_SETS)}")


def named_files(name_or_path: PathLike) -> dict[str, Path]:
    """Each file under its path within the folder, with no extension unless two would clash."""
    folder = locate(name_or_path)
    if folder.is_file():
        return {folder.stem: folder}
    paths = [path.relative_to(folder) for path in image_files(folder)]
    if unread := {path for path in paths if path.suffix.lower() in unsupported.SUFFIXES}:
        message = f"passed over {len(unread)} files in unsupported formats, such as {min(unread)}"
        warnings.warn(message, stacklevel=1)
        paths = [path for path in paths if path not in unread]
    uses = collections.Counter(path.with_suffix("") for path in paths)
    return {
        (path if uses[path.with_suffix("")] > 1 else path.with_suffix("")).as_posix(): folder / path
        for path in paths
    }


@dataclasses.dataclass(frozen=True)
class Slice(os.PathLike[str]):
    """One slice of a stack's file."""

    path: Path
    index: int

    def __fspath__(self) -> str:
        return os.fspath(self.path)

    def __str__(self) -> str:
        return f"{self.path}#{self.index + 1}"


def _by_slice(sources: Iterable[tuple[str, Source]]) -> Iterator[tuple[str, Source]]:
    for name, source in sources:
        is_file = isinstance(source, str | os.PathLike) and not isinstance(source, Slice)
        path = Path(cast(PathLike, source)) if is_file else None
        if path is None or (count := slice_count(path)) == 1:
            yield name, source
        else:
            yield from ((f"{name}#{index + 1}", Slice(path, index)) for index in range(count))


def named_sources(images: Images) -> Iterable[tuple[str, Source]]:
    """Each slice of a stack's file is an image of its own, named as in `cells#3`."""
    if isinstance(images, str | os.PathLike):
        return _by_slice(named_files(images).items())
    if isinstance(images, Image.Image):
        return [("0", images)]
    if isinstance(images, np.ndarray) and images.ndim < 4 and np.atleast_3d(images).shape[2] <= 4:
        return [("0", images)]
    if isinstance(images, Mapping):
        return _by_slice(images.items())
    return _by_slice((str(index), image) for index, image in enumerate(images))


def _without_holes(picture: Picture, name: object) -> Picture:
    if (is_hole := holes.find(picture.slices, picture.no_data, picture.has_bands)) is None:
        return picture
    if is_hole.all():
        raise InputError(f"{name} holds no data, only holes")
    share = f"{100 * is_hole.mean():.3g}%"
    warnings.warn(
        f"{share} of {name} holds no data, and is filled from its neighbours", stacklevel=1
    )
    return picture.with_slices(holes.filled(picture.slices, is_hole))


@functools.lru_cache(maxsize=3)  # a true stack, its input, and the next of either
def _stack(path: Path, stamp: tuple[int, int]) -> Picture:
    return _without_holes(read_picture(path), path)


def load_picture(name: str, source: Source) -> Picture:
    """A file, a slice of one, a Pillow image, or an array, whose channels are all data."""
    if isinstance(source, Slice):
        status = source.path.stat()
        stack = _stack(source.path, (status.st_mtime_ns, status.st_size))
        return stack.with_slices(stack.slices[source.index, None].copy())
    if isinstance(source, str | os.PathLike):
        return _without_holes(read_picture(source), source)
    picture = as_picture(source)
    checked_image(picture.pixels, f"image {name}", MOST_CHANNELS)
    return picture.replace(has_bands=not isinstance(source, Image.Image))


def bands_of(picture: Picture) -> np.ndarray:
    """[height, width, channels], less any alpha. Of a stack, the middle slice."""
    pixels = picture.slices[len(picture.slices) // 2]
    return pixels if picture.has_bands else color.without_alpha(pixels)


def load_bands(name: str, source: Source) -> np.ndarray:
    return bands_of(load_picture(name, source))


def training_images(images: Images) -> Iterator[tuple[str, np.ndarray]]:
    """Reads one image at a time. A file that cannot be read is named and skipped."""
    failed = None
    for name, source in named_sources(images):
        if isinstance(source, Slice) and source.path == failed:
            continue
        try:
            yield name, load_bands(name, source)
        except InputError as error:
            if not isinstance(source, Path | Slice):
                raise
            failed = Path(source)
            _LOG.warning("skipped: %s", error)


def describe(images: Images, otherwise: str = "IMAGES") -> str:
    """A name for the images that gives away no more of the user's folders than the last."""
    return locate(images).resolve().name if isinstance(images, str | os.PathLike) else otherwise
