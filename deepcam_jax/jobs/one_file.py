"""Takes one input to its output, in memory or block by block."""

import functools
import logging
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from absl import flags

from deepcam_jax.commands import _common
from deepcam_jax.errors import InputError
from deepcam_jax.formats import catalogue, interface, reading, stores, writing
from deepcam_jax.formats.families.ome_zarr import description
from deepcam_jax.formats.families.tiff import ome
from deepcam_jax.formats.listing import CHECK_SUFFIX
from deepcam_jax.formats.picture import Picture
from deepcam_jax.images import regions
from deepcam_jax.images.image import Image
from deepcam_jax.inference import upscaling
from deepcam_jax.inference.choice import Choice
from deepcam_jax.inference.plan import InferenceOptions, Plan, make_plan
from deepcam_jax.jobs import resumable as to_file
from deepcam_jax.jobs import unfinished
from deepcam_jax.jobs.targets import Job, check_distinct

_LOG = logging.getLogger(__name__)
say_once = functools.cache(_LOG.info)
_LONGEST_NAME = 255
_MOST_BYTES_OF_STACKS = 2**25  # that are made in memory, and so can be compressed


def _figure_path(values: flags.FlagValues, job: Job) -> Path | None:
    """Where --check draws: beside the output."""
    if not ("check" in values and values.check):
        return None
    path = job.target.with_name(job.target.name + CHECK_SUFFIX)
    if len(os.fsencode(path.name)) > _LONGEST_NAME:
        raise InputError(f"{path} would be too long a name for the figure; shorten the output's")
    check_distinct(job.source, path, "name")
    _common.check_new(path, values.overwrite)
    return path


def _check_input(original: Picture, job: Job, target: interface.Format, limit: int) -> None:
    """Refuses what is far too large, before any of it is read."""
    images = [one.image for one in original.series]
    if target.filling and not unfinished.folder_of(job.target).exists():
        unfinished.check_room(job.target, sum(x.plane_count * math.prod(x.size) for x in images))
    elif not target.filling and images[0].plane_count * math.prod(images[0].size) > limit:
        cause = (
            f"{target.name} is made in memory, and the input is over the limit of {limit:,} pixels"
        )
        raise InputError(f"{cause}; write a .tif or an .ome.zarr, or raise --max_pixels")


def _check_held(plan: Plan, limit: int, is_whole: bool) -> None:
    """Refuses an output of which too much would be in memory."""
    (height, width), image = plan.size, plan.picture.image
    rows = height if is_whole or not regions.has_large_planes(image) else regions.SIDE
    if rows * width > _common.OUTPUT_ALLOWANCE * limit:
        raise InputError(f"{width}x{height} pixels is over the limit; --max_pixels raises it")


def _suits_memory(plans: Sequence[Plan], like: Picture) -> bool:
    """A lone picture does unless it is large, and stacks do if they are small."""
    image = plans[0].picture.image
    if len(plans) == image.plane_count == 1:
        return not regions.has_large_planes(image)
    return sum(one.image.nbytes for one in like.series) <= _MOST_BYTES_OF_STACKS


def _with_progress(engine: to_file.Engine) -> to_file.Engine:
    from tqdm import tqdm

    def shown(task: Callable[[int], Any], numbers: Sequence[int]) -> Iterator[tuple[int, Any]]:
        options: dict[str, Any] = {"unit": "block", "leave": False, "disable": None, "delay": 1}
        return iter(tqdm(engine(task, numbers), total=len(numbers), **options))

    return shown


def _as_one_file(pictures: Iterable[Picture], original: Picture) -> Picture:
    first, *others = map(Picture.labelled_as, pictures, original.series)
    return first.replace(other_series=tuple(others))


def _write(
    values: flags.FlagValues,
    plans: Sequence[Plan],
    original: Picture,
    job: Job,
    target: interface.Format,
    cluster: to_file.Engine | None,
) -> tuple[Image, list[str]]:
    """Returns the first series of the output, and notes on what was lost."""
    outlines = [plan.picture.resampled(plan.blank_output(plan.size)) for plan in plans]
    like, limit = _as_one_file(outlines, original), values.max_pixels or interface.MAX_PIXELS
    by_block = target.filling and (cluster or not target.write or not _suits_memory(plans, like))
    for plan in plans:
        _check_held(plan, limit, is_whole=not by_block)
    sample = like if by_block else _as_one_file((x.output_like for x in plans), original)
    try:
        writing.check_writable(job.target, target, sample, plans[0].size)  # before the work is done
    except InputError as error:
        if note := plans[0].type_note:
            raise InputError(f"{note}; {error}") from None
        raise
    if not by_block:
        if cluster:
            say_once(f"{target.name} is made in memory on this machine, and not by the cluster")
        results = list(map(upscaling.run, plans))
        result = _as_one_file(results, original)
        return results[0].image, writing.write_picture(
            job.target, result, target.name, values.quality
        )
    if values.zarr_version:
        like = description.in_version(like, values.zarr_version)
    stamp = f"{stores.stamp(job.source)} {values.zarr_version}"
    engine = _with_progress(cluster or to_file.in_turn)
    arrays, notes = to_file.write(plans, like, job.target, target, stamp, engine)
    return outlines[0].image._replace(pixels=arrays[0]), notes


def run(
    values: flags.FlagValues,
    options: InferenceOptions,
    job: Job,
    cluster: to_file.Engine | None,
    is_alone: bool,
) -> Choice | None:
    """Writes one output, and returns the choice of model, if one was made."""
    figure, limit = _figure_path(values, job), values.max_pixels or interface.MAX_PIXELS
    original = reading.read_picture(job.source, limit)
    target = catalogue.formats()[original.format]
    if not (job.keeps_format and target.is_written):
        target = catalogue.format_for(job.target)
    with _common.naming(job.source):
        if not values.compare:
            _check_input(original, job, target, limit)
        series = [one.with_axes(values.axes) for one in original.series]
        if not job.keeps_format:
            series = [ome.for_name(one, job.target.name) for one in series]
        plan, *_ = plans = [make_plan(one, options, str(job.source)) for one in series]
        image = plan.picture.image
        if figure and (plan.size, plan.blank_output((1, 1)).roles) != (image.size, image.roles):
            raise InputError("--check needs a model that keeps the size and the channels")
        if values.compare:
            from deepcam_jax.plots.comparison import compared

            _check_held(plan, limit, is_whole=True)
            like, middle = plan.blank_output(plan.size), upscaling.run_middle(plan)
            output = Image(middle, "YXS", like.roles)
            sheet = compared(plan, plan.picture.resampled(output))
            losses = writing.write_picture(job.target, sheet, target.name, values.quality)
        else:
            output, losses = _write(values, plans, original, job, target, cluster)
    if figure:
        from deepcam_jax.plots import removal, style

        style.save_figure(removal.removal_figure(plan, plan.picture.resampled(output)), figure)
    remarks = plan.remarks if is_alone else plan.remarks[1:]  # many files' models are counted
    decided = "; ".join(filter(None, remarks))
    notes = [note for one in series for note in one.notes]
    drawn = f"drew what was removed in {figure}" if figure and is_alone else ""
    for note in filter(None, dict.fromkeys((decided, *notes, *job.notes, *losses, drawn))):
        _LOG.info("%s", _common.printable(f"{job.source}: {note}"))
    if plan.size[1] > plan.model.scale * plan.picture.image.size[1]:
        say_once(f"the model enlarges by {plan.model.scale}; bicubic resizing does the rest")
    return plan.choice
