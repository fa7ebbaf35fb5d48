"""Runs a model on pictures and folders: what `upscale` and `restore` share."""

import collections
import functools
import logging
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from absl import flags

from deepcam_jax.commands import _cache, _common, describe_error, is_mendable
from deepcam_jax.errors import InputError, unknown

if TYPE_CHECKING:
    from deepcam_jax.formats.jobs import Job
    from deepcam_jax.formats.picture import Picture
    from deepcam_jax.inference.plan import InferenceOptions, Plan

_LOG = logging.getLogger(__name__)
_say_once = functools.cache(_LOG.info)
_OUTPUT_ALLOWANCE = 8


def define_flags(values: flags.FlagValues) -> None:
    flags.DEFINE_string("format", None, "For a folder of outputs: png, jpg, tif and so on.", values)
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
    meaning = "The most pixels in an input, 300 million by default. "
    meaning += f"An output may have {_OUTPUT_ALLOWANCE} times that."
    flags.DEFINE_integer("max_pixels", None, meaning, 1, flag_values=values)


def _check_output_size(plan: "Plan", max_pixels: int) -> None:
    height, width = plan.size
    if height * width * plan.picture.image.plane_count > _OUTPUT_ALLOWANCE * max_pixels:
        raise InputError(f"{width}x{height} pixels is over the limit; --max_pixels raises it")


def _figure_path(values: flags.FlagValues, job: "Job") -> Path | None:
    """Where --check draws: beside the output."""
    from deepcam_jax.formats.jobs import check_distinct
    from deepcam_jax.formats.listing import CHECK_SUFFIX

    if not ("check" in values and values.check):
        return None
    path = job.target.with_name(job.target.name + CHECK_SUFFIX)
    check_distinct(job.source, path, "name")
    _common.check_new(path, values.overwrite)
    return path


def _run_file(
    values: flags.FlagValues, options: "InferenceOptions", job: "Job", is_alone: bool
) -> Any:
    """Writes one output, and returns the choice of model, if one was made."""
    from deepcam_jax.formats import catalogue, interface, reading, writing
    from deepcam_jax.inference import upscaling
    from deepcam_jax.inference.plan import make_plan

    figure = _figure_path(values, job)
    limit = values.max_pixels or interface.MAX_PIXELS
    original = reading.read_picture(job.source, limit)
    target = catalogue.FORMATS[original.format]
    if not (job.keeps_format and target.write):
        target = catalogue.format_for(job.target)

    def as_one_file(pictures: Iterable["Picture"]) -> "Picture":
        first, *others = map(lambda one, old: one.labelled_as(old), pictures, original.series)
        return first.replace(other_series=tuple(others))

    with _common.naming(job.source):
        series = (one.with_axes(values.axes) for one in original.series)
        plan, *_ = plans = [make_plan(one, options, str(job.source)) for one in series]
        for one in plans:
            _check_output_size(one, limit)
        image = plan.picture.image
        if figure and (plan.size, plan.blank_output((1, 1)).roles) != (image.size, image.roles):
            raise InputError("--check needs a model that keeps the size and the channels")
        if values.compare:
            from deepcam_jax.plots.comparison import compared

            result = compared(plan, first := upscaling.run(plan))
        else:
            like = as_one_file(one.output_like for one in plans)
            writing.check_writable(job.target, target, like, plan.size)  # before the work is done
            first = upscaling.run(plan)
            result = as_one_file([first, *map(upscaling.run, plans[1:])])
    losses = writing.write_picture(job.target, result, target.name, values.quality)
    if figure:
        from deepcam_jax.plots import removal, style

        style.save_figure(removal.removal_figure(plan, first), figure)
    remarks = plan.remarks if is_alone else plan.remarks[1:]  # many files' models are counted
    decided = "; ".join(filter(None, remarks))
    notes = [note for one in original.series for note in one.notes]
    for note in filter(None, dict.fromkeys((decided, *notes, *job.notes, *losses))):
        _LOG.info("%s", _common.printable(f"{job.source}: {note}"))
    if plan.size[1] > plan.model.scale * plan.picture.image.size[1]:
        _say_once(f"the model enlarges by {plan.model.scale}; bicubic resizing does the rest")
    return plan.choice


def _run_many(values: flags.FlagValues, options: "InferenceOptions", jobs: list["Job"]) -> int:
    from tqdm import tqdm

    counts, choices = {"done": 0, "skipped": 0, "failed": 0}, []
    for job in tqdm(jobs, unit="file", leave=False, disable=None):
        if job.target.is_file() and not values.overwrite:
            counts["skipped"] += 1
            continue
        try:
            choices.append(_run_file(values, options, job, is_alone=False))
            counts["done"] += 1
        except Exception as error:
            if not is_mendable(error):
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
    if suffix and not (suffix in catalogue.BY_SUFFIX and catalogue.BY_SUFFIX[suffix].write):
        raise unknown("format to write", name, (one[1:] for one in catalogue.WRITTEN_SUFFIXES))
    return suffix or None


def _single_job(source: Path, target: Path, suffix: str | None) -> "Job":
    from deepcam_jax.formats import catalogue, jobs

    if suffix and catalogue.BY_SUFFIX.get(target.suffix.lower()) != catalogue.BY_SUFFIX[suffix]:
        raise InputError(f"{target} does not end in {suffix}; for a folder, write {target}/")
    catalogue.format_for(target)
    job = jobs.writable(jobs.Job(source, target))
    jobs.check_distinct(source, job.target, "name")
    return job


def run(values: flags.FlagValues, command: str, arguments: list[str], **size: Any) -> int:
    if len(arguments) < 2 or not all(arguments):
        raise InputError(f"give an input and an output: deepcam {command} IN OUT")
    *sources, target = map(Path, arguments)
    for source in sources:
        if not source.exists():
            raise InputError(f"there is no file or folder {source}")
    _cache.cache_compilations()
    from deepcam_jax.formats import catalogue, jobs
    from deepcam_jax.inference.plan import InferenceOptions, checked

    value_range, suffix = _common.value_range(values), _suffix(values.format)
    switches = {"ensemble": values.ensemble, "separate_alpha": values.separate_alpha}
    switches |= {"dtype": values.dtype, "restores": command == "restore"}
    options = InferenceOptions(values.model, value_range=value_range, **size, **switches)
    if values.compare:  # it draws a picture, in 8 bits
        options = options._replace(dtype=None)
    options = checked(options)  # a bad model or scale is one mistake, not one a file
    is_into_folder = target.is_dir() or arguments[-1].endswith(("/", "\\"))
    if sources[1:] and not is_into_folder and target.suffix.lower() in catalogue.BY_SUFFIX:
        raise InputError(f"several inputs need a folder for their outputs, not {target}")
    if sources[1:] or sources[0].is_dir():
        return _run_many(values, options, jobs.jobs_into(target, sources, suffix))
    if is_into_folder:
        job = jobs.jobs_into(target, sources, suffix)[0]
    else:
        job = _single_job(sources[0], target, suffix)
    _common.check_new(job.target, values.overwrite)
    _run_file(values, options, job, is_alone=True)
    print(_common.printable(job.target))
    return 0
