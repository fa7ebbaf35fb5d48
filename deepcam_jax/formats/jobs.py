"""Pairs each image of a folder or a list with its output, so that no original can be lost."""

import collections
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from deepcam_jax._files import identity, is_within
from deepcam_jax.errors import InputError
from deepcam_jax.formats import catalogue
from deepcam_jax.formats.listing import image_files

_MARKER = ".deepcam-outputs"


class Job(NamedTuple):
    """`keeps_format` asks for the format that the source turns out to have, whatever its name."""

    source: Path
    target: Path
    keeps_format: bool = False
    notes: tuple[str, ...] = ()


def check_distinct(path: Path, other: Path, what: str) -> None:
    """Refuses an output that is its input. `what` is the argument that the user should change."""
    if identity(path) == identity(other):
        raise InputError(f"{path} is the input, which is never overwritten; choose another {what}")


def writable(job: Job) -> Job:
    """The job, with a PNG as its target if the extension's format cannot be written."""
    named = catalogue.BY_SUFFIX.get(job.target.suffix.lower())
    if named is None or named.write:
        return job
    note = f"deepcam does not write {named.name}, so it wrote a PNG"
    return Job(job.source, job.target.with_suffix(".png"), notes=(note,))


def _job(source: Path, target: Path, suffix: str | None) -> Job:
    if suffix is None and source.suffix.lower() not in catalogue.BY_SUFFIX and source.is_file():
        found = catalogue.sniffed(source)
        # A TIFF under another name, such as a slide scanner's, comes out as an ordinary one.
        if found and (found.name == "TIFF" or not found.write):
            suffix = found.suffixes[0] if found.suffixes else ".png"
    if suffix is None:
        return writable(Job(source, target, keeps_format=True))
    stem = target.stem if target.suffix.lower() in catalogue.BY_SUFFIX else target.name
    return writable(Job(source, target.with_name(stem + suffix)))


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
        if not source.is_dir():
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
    if is_nested:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _MARKER).touch()
    return jobs
