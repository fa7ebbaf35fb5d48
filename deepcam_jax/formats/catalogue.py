"""Every format of `families`, and how a file or a name is matched to one."""

import functools
import importlib
import pkgutil
import re
from pathlib import Path

from deepcam_jax._files import PathLike
from deepcam_jax.errors import InputError
from deepcam_jax.formats import families, stores
from deepcam_jax.formats.interface import Format

SIGNATURE_BYTES = 256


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
    if stores.is_store(path):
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
