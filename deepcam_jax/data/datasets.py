"""Finds images: in a folder, in a data set known by name, or in memory."""

import collections
import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs
from numpy.typing import ArrayLike
from PIL import Image

from deepcam_jax._files import PathLike
from deepcam_jax.errors import InputError
from deepcam_jax.formats.catalogue import image_files, is_store
from deepcam_jax.formats.families import unsupported

DATA_SETS = ("T91", "Set5", "Set14", "Set12", "Train400", "CID22", "PolyU", "W2S", "FMD")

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
    name = path.as_posix().partition("/")[0]
    if name in DATA_SETS and not any((folder / name).exists() for folder in data_folders()):
        raise InputError(f"the data set {name} is not here; run `deepcam fetch {name}`")
    raise InputError(f"there is no file or folder {path}; the data sets are {', '.join(DATA_SETS)}")


def named_files(name_or_path: PathLike) -> dict[str, Path]:
    """Each file under its path within the folder, with no extension unless two would clash."""
    folder = locate(name_or_path)
    if folder.is_file() or is_store(folder):
        return {folder.stem: folder}
    paths = [path.relative_to(folder) for path in image_files(folder)]
    if unread := {path for path in paths if path.suffix.lower() in unsupported.SUFFIXES}:
        message = f"passed over {len(unread)} files in unsupported formats, such as {min(unread)}"
        warnings.warn(message, stacklevel=1)
        paths = [path for path in paths if path not in unread]
    bare = {path: path.with_suffix("") for path in paths}
    uses = collections.Counter(bare.values())
    names = {path: path if uses[name] > 1 else name for path, name in bare.items()}
    return {name.as_posix(): folder / path for path, name in names.items()}


def named_sources(images: Images, axes: str | None = None) -> Iterable[tuple[str, Source]]:
    """Each file or array with its name. A lone array is one image if it has `axes`, or looks so."""
    if isinstance(images, str | os.PathLike):
        return named_files(images).items()
    if isinstance(images, Mapping):
        return images.items()
    is_lone = isinstance(images, Image.Image)
    if isinstance(images, np.ndarray) or hasattr(images, "chunks"):
        shape = tuple(getattr(images, "shape", ()))
        is_lone = len(shape) == len(axes) if axes else len(shape) < 4 and shape[2:] <= (4,)
    sources: Any = [images] if is_lone else images
    return ((str(index), image) for index, image in enumerate(sources))


def describe(images: Images) -> str:
    """A public data set's name. A model is passed on, so it holds no name of a user's files."""
    is_public = isinstance(images, str) and images.removesuffix("/training") in DATA_SETS
    return str(images) if is_public else "IMAGES"
