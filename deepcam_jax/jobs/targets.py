"""Pairs each image of a folder or a list with its output, so that no original can be lost."""

import collections
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from deepcam_jax._files import identity, is_within
from deepcam_jax.errors import InputError
from deepcam_jax.formats import catalogue, stores
from deepcam_jax.formats.listing import image_files

_MARKER = ".deepcam-outputs"
_STAND_INS = {".png": "a PNG", ".ome.tif": "an OME-TIFF", ".ome.zarr": "a folder"}


class Job(NamedTuple):
    """`keeps_format` asks for the format that the source turns out to have, whatever its name."""

    source: Path
    target: Path
    keeps_format: bool = False
    notes: tuple[str, ...] = ()


def is_folder(path: Path) -> bool:
    """Whether it is one to walk, unlike a store."""
    return path.is_dir() and not stores.is_store(path)


def check_distinct(path: Path, other: Path, what: str) -> None:
    """Refuses an output that is its input. `what` is the argument that the user should change."""
    if identity(path) == identity(other):
        raise InputError(f"{path} is the input, which is never overwritten; choose another {what}")


def check_apart(job: Job) -> None:
    """Refuses an output that lies in a store that is read, or that would replace one around it."""
    for inner, outer in itertools.permutations(job[:2]):
        if stores.is_store(outer) and is_within(inner, outer):
            cause = f"{inner} lies in {outer}, and an input is never changed"
            raise InputError(f"{cause}; choose another name")


def _renamed(path: Path, ending: str) -> Path:
    """With another extension, and no second ".ome"."""
    stem = catalogue.bare(path).name
    return path.with_name((stem.removesuffix(".ome") if ".ome." in ending else stem) + ending)


def writable(job: Job) -> Job:
    """The job, with another format for its target if that of the extension cannot be written."""
    named = catalogue.named(job.target)
    if named is None or named.is_written:
        return job
    note = f"deepcam does not write {named.name}, so it wrote {_STAND_INS[named.stand_in]}"
    return Job(job.source, _renamed(job.target, named.stand_in), notes=(note,))


def _job(source: Path, target: Path, suffix: str | None) -> Job:
    if suffix is None and not catalogue.named(source) and (source.is_file() or source.is_dir()):
        found = catalogue.sniffed(source)
        # A TIFF under another name, such as a slide scanner's, comes out as an ordinary one.
        if found and (found.name == "TIFF" or not found.write):
            suffix = found.suffixes[0] if found.suffixes else ".png"
    if suffix is None:
        return writable(Job(source, target, keeps_format=True))
    return writable(Job(source, _renamed(target, suffix)))


def _apart(jobs: list[Job]) -> list[Job]:
    """Where two files would get one name, a renamed one keeps its old extension too: a.jpg.png."""
    uses = collections.Counter(str(job.target).casefold() for job in jobs)
    jobs = [
        job._replace(target=job.target.with_name(job.source.name + job.target.suffix))
        if uses[str(job.target).casefold()] > 1 and job.target.name != job.source.name
        else job
        for job in jobs
    ]
    claims: dict[Path, Path] = {}
    for job in jobs:
        if (other := claims.setdefault(job.target, job.source)) != job.source:
            raise InputError(f"{other} and {job.source} would both be {job.target}; do them apart")
    return jobs


def _inputs_under(folder: Path) -> list[Path]:
    def is_earlier_output(path: Path) -> bool:
        parents = path.relative_to(folder).parents[:-1]
        return any((folder / part / _MARKER).exists() for part in parents)

    return [path for path in image_files(folder) if not is_earlier_output(path)]


def jobs_into(folder: Path, sources: Sequence[Path], suffix: str | None = None) -> list[Job]:
    """Files go into `folder`. The tree of a lone folder is mirrored there, and others' under it.

    An output folder inside an input folder gets a hidden marker. That tells it from a folder of
    originals, and keeps its files from being taken as inputs later.
    """
    if folder.is_file():
        raise InputError(f"the output must be a folder for these inputs, unlike {folder}")
    jobs, held, is_nested = [], list[Path](), False
    for source in {identity(one): one for one in sources}.values():
        if not is_folder(source):
            jobs.append(_job(source, folder / source.name, suffix))
            continue
        check_distinct(folder, source, "folder")
        root = folder / source.resolve().name if sources[1:] else folder
        inputs = _inputs_under(source)
        jobs += [_job(path, root / path.relative_to(source), suffix) for path in inputs]
        if is_within(folder, source):
            held, is_nested = held + [path for path in inputs if is_within(path, folder)], True
    jobs, originals = _apart(jobs), {identity(job.source) for job in jobs}
    if held := [job.target for job in jobs if identity(job.target) in originals] + held:
        raise InputError(f"{folder} holds originals, such as {held[0]}; choose another folder")
    for job in jobs:
        check_apart(job)
    if is_nested:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _MARKER).touch()
    return jobs
