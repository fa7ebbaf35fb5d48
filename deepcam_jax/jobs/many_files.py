"""Runs the jobs of a file or a folder, and keeps a record of what each output was made from."""

import collections
import contextlib
import itertools
import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from deepcam_jax._files import Journal, PathLike, check_new
from deepcam_jax._parallel import host_map, serial_numpy
from deepcam_jax.errors import InputError, describe_error, is_mendable, printable
from deepcam_jax.jobs import one_file, targets
from deepcam_jax.jobs.one_file import Work
from deepcam_jax.jobs.resumable import stamp
from deepcam_jax.jobs.targets import Job

_LOG = logging.getLogger(__name__)
RECORD_NAME, _SMALL_FILE = ".deepcam-record", 2**20


class Report(NamedTuple):
    """The outputs that were made, those that were up to date, and the inputs that failed."""

    done: list[Path]
    skipped: list[Path]
    failed: list[Path]

    def __str__(self) -> str:
        return ", ".join(f"{len(paths)} {name}" for name, paths in self._asdict().items())


class FailedFilesError(InputError):
    """Some files of a folder failed, and each was logged. The others are done."""

    def __init__(self, report: Report) -> None:
        super().__init__(f"{report}; the first to fail was {report.failed[0]}")
        self.report = report


def _log(job: Job, remarks: Sequence[str], notes: Sequence[str]) -> None:
    for line in filter(None, dict.fromkeys(["; ".join(filter(None, remarks)), *notes])):
        _LOG.info("%s", printable(f"{job.source}: {line}"))


def _bring_up_to_date(job: Job, work: Work, record: Journal) -> str | None:
    """Makes an output, unless it is current. Returns None if so, or else any choice of model."""
    name, key = job.target.relative_to(record.path.parent).as_posix(), stamp(job.source, work.key)
    if not job.target.exists():
        record.record(name, [key, None])  # now, in case of a kill just as the output appears
    elif not (work.options.overwrite or targets.is_folder(job.target)):
        if record.get(name) in ([key, None], [key, stamp(job.target)]):
            return None
        cause = f"{job.target} exists, but was not made from this input with these settings"
        raise InputError(f"{cause}; delete it, or pass --overwrite")
    try:
        plan, notes = one_file.run(job, work)
    except Exception:
        record.record(name, None if record.get(name) == [key, None] else record.get(name))
        raise
    record.record(name, [key, stamp(job.target)])
    _log(job, plan.remarks[1:], notes)
    return plan.choice.name if plan.choice else ""


def _run_many(jobs: Sequence[Job], folder: Path, work: Work) -> Report:
    from tqdm import tqdm

    record, report, models = Journal(folder / RECORD_NAME), Report([], [], []), list[str]()

    def attempt(job: Job) -> None:
        try:
            model = _bring_up_to_date(job, work, record)
            (report.skipped if model is None else report.done).append(job.target)
            models.extend([model] if model else [])
        except Exception as error:
            if not is_mendable(error) or isinstance(error, ConnectionError | ChildProcessError):
                raise
            cause = describe_error(error)
            cause = cause if str(job.source) in cause else f"{job.source}: {cause}"
            _LOG.error("failed: %s", printable(cause))
            report.failed.append(job.source)

    def is_small(job: Job) -> bool:
        """Whether it is quicker on one core, beside others. Matplotlib cannot share threads."""
        is_plain = not (work.cluster or work.options.check or work.options.compare)
        return is_plain and job.source.is_file() and job.source.stat().st_size < _SMALL_FILE

    with serial_numpy(), tqdm(total=len(jobs), unit="file", leave=False, disable=None) as bar:
        for are_small, some in itertools.groupby(jobs, is_small):
            for _ in (host_map if are_small else map)(attempt, list(some)):
                bar.update()
    for paths in report:
        paths.sort()
    if counts := collections.Counter(models).most_common():
        _LOG.info("used %s", ", ".join(f"{name} for {count}" for name, count in counts))
    if report.failed:
        raise FailedFilesError(report)
    return report


def run(source: PathLike | Sequence[PathLike], target: PathLike, work: Work) -> Path | Report:
    """The output of a lone file, or a report on several."""
    options, sources = work.options, [source] if isinstance(source, str | os.PathLike) else source
    if not (sources and all(map(os.fspath, [*sources, target]))):
        raise InputError("give an input and an output")
    jobs = targets.jobs_for(sources, target, options.format)
    if isinstance(jobs, Job):
        check_new(jobs.target, options.overwrite)
    settings = options.axes, options.quality, options.zarr_version, options.compare
    work = work._replace(key=repr((work.key, settings)))
    with contextlib.ExitStack() as stack:
        if options.scheduler:
            from deepcam_jax.jobs.cluster import cluster_map

            cluster = stack.enter_context(cluster_map(options.scheduler, options.worker_timeout))
            work = work._replace(cluster=cluster)
        if not isinstance(jobs, Job):
            return _run_many(jobs, Path(target), work)
        plan, notes = one_file.run(jobs, work)
    _log(jobs, plan.remarks, notes)
    return jobs.target
