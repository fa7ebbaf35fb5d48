"""Pairs each image of a folder or a list with its output, so that no original can be lost."""

import collections
import glob
import itertools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from deepcam_jax._files import PathLike, check_distinct, identity, is_within
from deepcam_jax.errors import InputError, unknown
from deepcam_jax.formats import catalogue
from deepcam_jax.formats.catalogue import files_of, image_files, one_of_each_set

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
    return path.is_dir() and not catalogue.is_store(path)


def _check_apart(job: Job) -> None:
    """Refuses an output that is an input, or lies in a store that is read, or holds one."""
    for path in files_of(job.source):
        check_distinct(path, job.target, "name")
    for inner, outer in itertools.permutations(job[:2]):
        if catalogue.is_store(outer) and is_within(inner, outer):
            cause = f"{inner} lies in {outer}, and an input is never changed"
            raise InputError(f"{cause}; choose another name")


def _renamed(path: Path, ending: str) -> Path:
    """With another extension, and no second ".ome"."""
    stem = catalogue.bare(path).name
    return path.with_name((stem.removesuffix(".ome") if ".ome." in ending else stem) + ending)


def _writable(job: Job) -> Job:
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
        return _writable(Job(source, target, keeps_format=True))
    return _writable(Job(source, _renamed(target, suffix)))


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


def _jobs_into(folder: Path, sources: Sequence[Path], suffix: str | None = None) -> list[Job]:
    """Files go into `folder`. The tree of a lone folder is mirrored there, and others' under it.

    An output folder inside an input folder gets a hidden marker. That tells it from a folder of
    originals, and keeps its files from being taken as inputs later.
    """
    if folder.is_file():
        raise InputError(f"the output must be a folder for these inputs, unlike {folder}")
    jobs, held, is_nested = [], list[Path](), False
    for source in one_of_each_set({identity(source): source for source in sources}.values()):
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
        _check_apart(job)
    if is_nested:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _MARKER).touch()
    return jobs


def _matching(name: PathLike) -> list[Path]:
    """The file of this name, or else those that its * and ? match. Windows leaves that to us."""
    if Path(name).exists():
        return [Path(name)]
    if not (found := sorted(glob.glob(os.fspath(name).replace("[", "[[]")))):  # noqa: PTH207
        raise InputError(f"there is no file or folder {name}")
    return list(map(Path, found))


def jobs_for(inputs: Sequence[PathLike], output: PathLike, kind: str | None) -> list[Job] | Job:
    """The job of a lone file, or those of several or of a folder. `kind` is a format, as in png."""
    sources, target = [path for name in inputs for path in _matching(name)], Path(output)
    suffix = kind and "." + kind.lower().removeprefix(".")
    wanted = catalogue.named(Path(f"name{suffix}"))
    if suffix and not (wanted and wanted.is_written):
        raise unknown(
            "format to write", kind, (suffix[1:] for suffix in catalogue.written_suffixes())
        )
    is_store, named = target.suffix.lower() == ".zarr", catalogue.named(target)
    is_into_folder = (target.is_dir() or os.fspath(output).endswith(("/", "\\"))) and not is_store
    is_pattern = not (Path(inputs[0]).exists() or named)
    if sources[1:] or is_pattern or is_folder(sources[0]):
        if is_store or (sources[1:] and named and not is_into_folder):
            raise InputError(f"several inputs need a folder for their outputs, not {target}")
        return _jobs_into(target, sources, suffix)
    if is_into_folder:
        return _jobs_into(target, sources, suffix)[0]
    if suffix and named != wanted:
        raise InputError(f"{target} does not end in {suffix}; for a folder, write {target}/")
    catalogue.format_for(target)
    _check_apart(job := _writable(Job(sources[0], target)))
    return job
