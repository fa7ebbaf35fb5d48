"""Pairs each image of a folder with its output, so that no original can be lost."""

from pathlib import Path

from deepcam_jax._files import identity, is_within
from deepcam_jax.errors import InputError
from deepcam_jax.formats.listing import image_files

_MARKER = ".deepcam-outputs"


def folder_jobs(source: Path, target: Path) -> list[tuple[Path, Path]]:
    """Mirrors the tree under `source` in `target`.

    An output folder inside the input folder gets a hidden marker. That tells it from a folder of
    originals, and keeps its files from being taken as inputs later.
    """
    if target.is_file():
        raise InputError(f"{source} is a folder, so the output must be one, unlike {target}")
    is_nested = is_within(target, source)
    if identity(target) == identity(source):
        raise InputError(
            f"{target} is the input, which is never overwritten; choose another folder"
        )

    def is_earlier_output(path: Path) -> bool:
        return any(
            (source / part / _MARKER).exists() for part in path.relative_to(source).parents[:-1]
        )

    inputs = [path for path in image_files(source) if not is_earlier_output(path)]
    jobs = [(path, target / path.relative_to(source)) for path in inputs]
    originals = set(map(identity, inputs))
    clashes = [output for _, output in jobs if identity(output) in originals]
    if is_nested:
        clashes += [path for path in inputs if is_within(path, target)]
    if clashes:
        raise InputError(f"{target} holds originals, such as {clashes[0]}; choose another folder")
    if is_nested:
        target.mkdir(parents=True, exist_ok=True)
        (target / _MARKER).touch()
    return jobs
