"""Runs a model on pictures and folders: what `upscale` and `restore` share."""

import collections
import contextlib
import functools
import glob
import logging
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from absl import flags

from deepcam_jax.commands import _cache, _common, describe_error, is_mendable
from deepcam_jax.errors import InputError, unknown

if TYPE_CHECKING:
    from deepcam_jax.jobs.targets import Job

_LOG = logging.getLogger(__name__)


def define_flags(values: flags.FlagValues) -> None:
    flags.DEFINE_string(
        "format", None, "For a folder of outputs: png, tif, ome.zarr and so on.", values
    )
    _common.define_axes(values)
    meaning = "The output's type, such as float32. Its values keep the input's units."
    flags.DEFINE_string("dtype", None, meaning, values)
    flags.DEFINE_list("range", None, "black,white of the input, such as 0,4095.", values)
    flags.DEFINE_bool("separate_alpha", False, "Alpha is data, and hides no colour.", values)
    flags.DEFINE_bool("ensemble", False, "Average the eight flips and turns.", values)
    flags.DEFINE_bool("compare", False, "Write a detail before and after, instead.", values)
    flags.DEFINE_bool("overwrite", False, "Replace outputs that exist.", values)
    meaning = "For JPEG (else 95), AVIF (else 90) and WebP (else lossless)."
    flags.DEFINE_integer("quality", None, meaning, 1, 100, flag_values=values)
    meaning = "The most pixels of an input that are held at once, 300 million by default. "
    meaning += f"An output may have {_common.OUTPUT_ALLOWANCE} times that."
    flags.DEFINE_integer("max_pixels", None, meaning, 1, flag_values=values)
    meaning = "Of an OME-Zarr output. By default it is the input's, or else 0.4."
    flags.DEFINE_enum("zarr_version", None, ["0.4", "0.5"], meaning, flag_values=values)
    flags.DEFINE_string("scheduler", None, "The tcp://HOST:PORT of a Dask cluster to use.", values)


def _run_many(values: flags.FlagValues, run_file: Callable[..., Any], jobs: list["Job"]) -> int:
    from tqdm import tqdm

    from deepcam_jax.jobs.targets import is_folder

    counts, choices = {"done": 0, "skipped": 0, "failed": 0}, []
    for job in tqdm(jobs, unit="file", leave=False, disable=None):
        if job.target.exists() and not is_folder(job.target) and not values.overwrite:
            counts["skipped"] += 1
            continue
        try:
            choices.append(run_file(job, is_alone=False))
            counts["done"] += 1
        except Exception as error:
            if not is_mendable(error) or isinstance(error, ConnectionError | ChildProcessError):
                raise
            cause = describe_error(error)
            named = cause if str(job.source) in cause else f"{job.source}: {cause}"
            _LOG.error("failed: %s", _common.printable(named))
            counts["failed"] += 1
    if used := collections.Counter(choice.name for choice in choices if choice):
        _LOG.info("used %s", ", ".join(f"{name} for {n}" for name, n in used.most_common()))
    print(", ".join(f"{count} {outcome}" for outcome, count in counts.items()))
    return int(counts["failed"] > 0)


def _suffix(name: str | None) -> str | None:
    from deepcam_jax.formats import catalogue

    suffix = name and "." + name.lower().removeprefix(".")
    named = suffix and catalogue.by_suffix().get(suffix.removeprefix(".ome"))
    if suffix and not (named and named.is_written):
        raise unknown("format to write", name, (one[1:] for one in catalogue.written_suffixes()))
    return suffix or None


def _single_job(source: Path, target: Path, suffix: str | None) -> "Job":
    from deepcam_jax.formats import catalogue
    from deepcam_jax.jobs import targets as jobs

    if suffix and catalogue.named(target) != catalogue.named(Path("name" + suffix)):
        raise InputError(f"{target} does not end in {suffix}; for a folder, write {target}/")
    catalogue.format_for(target)
    job = jobs.writable(jobs.Job(source, target))
    jobs.check_distinct(source, job.target, "name")
    jobs.check_apart(job)
    return job


def _matching(word: str) -> list[Path]:
    """The file of this name, or else those that its * and ? match. Windows leaves that to us."""
    if Path(word).exists():
        return [Path(word)]
    if not (found := sorted(glob.glob(word.replace("[", "[[]")))):  # noqa: PTH207
        raise InputError(f"there is no file or folder {word}")
    return list(map(Path, found))


@contextlib.contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    """The engine of the cluster, if one is named."""
    if address is None:
        yield None
        return
    from deepcam_jax._extras import require
    from deepcam_jax.jobs import cluster

    require("distributed", "--scheduler")  # importing it sets the level of its log
    for name in ("distributed", "distributed.client", "tornado"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    with cluster.joining(address) as engine:
        yield engine


def run(values: flags.FlagValues, command: str, arguments: list[str], **choices: Any) -> int:
    if len(arguments) < 2 or not all(arguments):
        raise InputError(f"give an input and an output: deepcam {command} IN OUT")
    sources, target = [x for word in arguments[:-1] for x in _matching(word)], Path(arguments[-1])
    _cache.cache_compilations()
    from deepcam_jax.formats import catalogue
    from deepcam_jax.inference.plan import InferenceOptions, checked
    from deepcam_jax.jobs import one_file as _one_file
    from deepcam_jax.jobs import targets as jobs

    value_range, suffix = _common.value_range(values), _suffix(values.format)
    switches = {"ensemble": values.ensemble, "separate_alpha": values.separate_alpha}
    switches |= {"dtype": values.dtype, "restores": command == "restore"}
    options = InferenceOptions(values.model, value_range=value_range, **choices, **switches)
    options = checked(options)  # a bad model or scale is one mistake, not one a file
    if values.compare:  # it draws a picture, in 8 bits, so no type is chosen for it
        options = options._replace(dtype=None, restores=False)
    is_store = target.suffix.lower() == ".zarr"
    is_into_folder = (target.is_dir() or arguments[-1].endswith(("/", "\\"))) and not is_store
    is_pattern = not (Path(arguments[0]).exists() or catalogue.named(target))
    is_many = bool(sources[1:]) or is_pattern or jobs.is_folder(sources[0])
    if (sources[1:] and not is_into_folder and catalogue.named(target)) or (is_many and is_store):
        raise InputError(f"several inputs need a folder for their outputs, not {target}")
    if is_many or is_into_folder:
        every = jobs.jobs_into(target, sources, suffix)
    else:
        every = [_single_job(sources[0], target, suffix)]
    if not is_many:
        _common.check_new(every[0].target, values.overwrite)
    _one_file.say_once.cache_clear()
    with _cluster(values.scheduler) as engine:
        run_file = functools.partial(_one_file.run, values, options, cluster=engine)
        if is_many:
            return _run_many(values, run_file, every)
        run_file(every[0], is_alone=True)
    print(_common.printable(every[0].target))
    return 0
