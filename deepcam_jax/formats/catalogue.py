"""Every format of `families`, and how a file or a name is matched to one."""

import importlib
import pkgutil
import re
from pathlib import Path

from deepcam_jax._files import PathLike
from deepcam_jax.errors import InputError
from deepcam_jax.formats import families
from deepcam_jax.formats.interface import Format

SIGNATURE_BYTES = 256
FORMATS: dict[str, Format] = {
    one.name: one
    for module in pkgutil.iter_modules(families.__path__)
    for one in importlib.import_module(f"{families.__name__}.{module.name}").FORMATS
}
BY_SUFFIX = {suffix: one for one in FORMATS.values() for suffix in one.suffixes}
WRITTEN_SUFFIXES = [one.suffixes[0] for one in FORMATS.values() if one.write]


def identify(start: bytes, path: Path) -> Format | None:
    """The format that a file's first bytes announce. Its extension only settles a doubt."""
    fitting = [one for one in FORMATS.values() if re.match(one.signature, start, re.S)]
    if (named := BY_SUFFIX.get(path.suffix.lower())) in fitting and named.signature:
        return named
    certain = [one for one in fitting if not one.is_ambiguous]
    return certain[0] if certain else named if named in fitting else None


def sniffed(path: Path) -> Format | None:
    """The format of a file, or None if that is unknown or the file cannot be read."""
    try:
        with path.open("rb") as file:
            return identify(file.read(SIGNATURE_BYTES), path)
    except OSError:
        return None


def format_for(path: PathLike) -> Format:
    if (named := BY_SUFFIX.get(Path(path).suffix.lower())) is None:
        endings = " ".join(WRITTEN_SUFFIXES)
        raise InputError(f"cannot tell a format from the name {path}; end it in {endings}")
    return named
