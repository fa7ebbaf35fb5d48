"""Finds images: in a folder, in a data set known by name, or in memory."""

import collections
import logging
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np
import platformdirs
from numpy.typing import ArrayLike

from deepcam_jax._files import PathLike
from deepcam_jax.errors import InputError
from deepcam_jax.formats.listing import image_files
from deepcam_jax.formats.reading import read_picture
from deepcam_jax.images import color
from deepcam_jax.images.arrays import MOST_CHANNELS, checked_image

_LOG = logging.getLogger(__name__)
DATA_SETS = ("T91", "Set5", "Set14", "Set12", "Train400", "CID22", "PolyU")

Images = PathLike | Mapping[str, ArrayLike] | Iterable[ArrayLike | PathLike]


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
    uses = collections.Counter(path.with_suffix("") for path in paths)
    return {
        (path if uses[path.with_suffix("")] > 1 else path.with_suffix("")).as_posix(): folder / path
        for path in paths
    }


def named_sources(images: Images) -> Iterable[tuple[str, ArrayLike | PathLike]]:
    if isinstance(images, str | os.PathLike):
        return named_files(images).items()
    if isinstance(images, np.ndarray) and images.ndim < 4 and np.atleast_3d(images).shape[2] <= 4:
        return [("0", images)]
    if isinstance(images, Mapping):
        return images.items()
    return ((str(index), image) for index, image in enumerate(images))


def load_image(name: str, source: ArrayLike | PathLike) -> np.ndarray:
    if isinstance(source, str | os.PathLike):
        return checked_image(read_picture(source).pixels, str(source))
    return checked_image(source, f"image {name}")


def load_bands(name: str, source: ArrayLike | PathLike) -> np.ndarray:
    """[height, width, channels], less a file's alpha. Every channel of an array is kept."""
    if not isinstance(source, str | os.PathLike):
        return np.atleast_3d(checked_image(source, f"image {name}", MOST_CHANNELS))
    picture = read_picture(source)
    pixels = np.atleast_3d(checked_image(picture.pixels, str(source), MOST_CHANNELS))
    return pixels if picture.has_bands else color.without_alpha(pixels)


def training_images(images: Images) -> Iterator[tuple[str, np.ndarray]]:
    """Reads one image at a time. A file that cannot be read is named and skipped."""
    for name, source in named_sources(images):
        try:
            yield name, load_bands(name, source)
        except InputError as error:
            if not isinstance(source, Path):
                raise
            _LOG.warning("skipped: %s", error)


def describe(images: Images, otherwise: str = "IMAGES") -> str:
    """A name for the images that gives away no more of the user's folders than the last."""
    return locate(images).resolve().name if isinstance(images, str | os.PathLike) else otherwise
