"""Takes one input to its output, in memory or block by block."""

import math
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from deepcam_jax._files import check_distinct, check_new
from deepcam_jax.errors import InputError, naming
from deepcam_jax.formats import catalogue, interface, reading, writing
from deepcam_jax.formats.catalogue import CHECK_SUFFIX
from deepcam_jax.formats.picture import Picture
from deepcam_jax.images import regions
from deepcam_jax.images.image import Image
from deepcam_jax.inference import running, upscaling
from deepcam_jax.inference.plan import Plan
from deepcam_jax.jobs import resumable
from deepcam_jax.jobs.targets import Job

_LONGEST_NAME, _OUTPUT_ALLOWANCE = 255, 8
MOST_BYTES_OF_STACKS = 2**25  # that are made in memory, and so can be compressed


class FileOptions(NamedTuple):
    """How files are read and written. Each is the command's flag of the same name."""

    axes: str | None = None
    format: str | None = None
    quality: int | None = None
    zarr_version: str | None = None
    compare: bool = False
    check: bool = False
    overwrite: bool = False
    max_pixels: int = interface.MAX_PIXELS
    scheduler: str | None = None
    worker_timeout: float = 120


class Work(NamedTuple):
    """What is done to each file."""

    plan: Callable[[Picture, str], Plan]  # for a series, and the name of its file
    key: str  # changes with any setting that changes an output
    options: FileOptions
    cluster: running.Map | None = None


def _figure_path(job: Job, overwrite: bool) -> Path:
    path = job.target.with_name(job.target.name + CHECK_SUFFIX)
    if len(os.fsencode(path.name)) > _LONGEST_NAME:
        raise InputError(f"{path} would be too long a name for the figure; shorten the output's")
    check_distinct(job.source, path, "name")
    check_new(path, overwrite)
    return path


def _check_input(original: Picture, job: Job, target: interface.Format, limit: int) -> None:
    """Refuses what is far too large, before any of it is read."""
    pixels = [scene.image.plane_count * math.prod(scene.image.size) for scene in original.series]
    if target.by_region and not resumable.folder_of(job.target).exists():
        resumable.check_room(job.target, sum(pixels))
    elif not target.by_region and pixels[0] > limit:
        cause = f"{target.name} is made in memory, and the input is over the limit of {limit:,}"
        raise InputError(f"{cause} pixels; write a .tif or an .ome.zarr, or raise --max_pixels")


def _check_held(plan: Plan, limit: int, is_whole: bool) -> None:
    """Refuses an output of which too much would be in memory."""
    (height, width), image = plan.size, plan.picture.image
    rows = height if is_whole or not regions.has_large_planes(image) else regions.SIDE
    if rows * width > _OUTPUT_ALLOWANCE * limit:
        raise InputError(f"{width}x{height} pixels is over the limit; --max_pixels raises it")


def _suits_memory(plans: Sequence[Plan], like: Picture) -> bool:
    """A lone picture does unless it is large, and stacks do if they are small."""
    if len(plans) == plans[0].picture.image.plane_count == 1:
        return not regions.has_large_planes(plans[0].picture.image)
    return sum(scene.image.nbytes for scene in like.series) <= MOST_BYTES_OF_STACKS


def _write(
    plans: Sequence[Plan], original: Picture, job: Job, target: interface.Format, work: Work
) -> tuple[Image, list[str]]:
    """Returns the first series of the output, and notes on what was lost."""
    options = work.options

    def as_file(pictures: Iterable[Picture]) -> Picture:
        labelled = map(Picture.labelled_as, pictures, original.series)
        return Picture.joined(
            x.replace(dialect=options.zarr_version or x.dialect) for x in labelled
        )

    like = as_file(plan.picture.resampled(plan.blank_output(plan.size)) for plan in plans)
    is_small = target.write and _suits_memory(plans, like) and not work.cluster
    by_block = bool(target.by_region and not is_small)
    for plan in plans:
        _check_held(plan, options.max_pixels, is_whole=not by_block)
    try:  # before the work is done
        sample = like if by_block else as_file(plan.output_like for plan in plans)
        writing.check_writable(job.target, target, sample, plans[0].size)
    except InputError as error:
        raise InputError("; ".join(filter(None, [plans[0].type_note, str(error)]))) from None
    if by_block:
        key, map_ = resumable.stamp(job.source, work.key), work.cluster or running.in_turn
        arrays, notes = resumable.write(
            plans, like, job.target, target, key, options.overwrite, map_
        )
        return plans[0].blank_output(plans[0].size)._replace(pixels=arrays[0]), notes
    results = [plan.picture.resampled(running.run(plan)) for plan in plans]
    notes = writing.write_picture(
        job.target, as_file(results), target, options.quality, options.overwrite
    )
    notes += [f"{target.name} is made here, and not by the cluster"] if work.cluster else []
    return results[0].image, notes


def run(job: Job, work: Work) -> tuple[Plan, list[str]]:
    """Writes one output. Returns the plan of its first series, and notes for the user."""
    options, limit = work.options, work.options.max_pixels
    figure = _figure_path(job, options.overwrite) if options.check else None
    original = reading.read_picture(job.source, limit)
    target = catalogue.formats()[original.format]
    if not (job.keeps_format and target.is_written):
        target = catalogue.format_for(job.target)
    with naming(job.source):
        if not options.compare:
            _check_input(original, job, target, limit)
        series = [scene.with_axes(options.axes) for scene in original.series]
        plan, *_ = plans = [work.plan(scene, str(job.source)) for scene in series]
        if figure and not plan.restores_in_place:
            raise InputError("--check needs a model that keeps the size and the channels")
        if options.compare:
            from deepcam_jax.plots.comparison import compared

            _check_held(plan, limit, is_whole=True)
            output = Image(upscaling.run_middle(plan), "YXS", plan.blank_output(plan.size).roles)
            sheet = compared(plan, plan.picture.resampled(output))
            lost = writing.write_picture(
                job.target, sheet, target, options.quality, options.overwrite
            )
        else:
            output, lost = _write(plans, original, job, target, work)
    if figure:
        from deepcam_jax.plots import removal, style

        drawing = removal.removal_figure(plan, plan.picture.resampled(output))
        style.save_figure(drawing, figure, options.overwrite)
        lost.append(f"drew what was removed in {figure}")
    return plan, [*(note for scene in series for note in scene.notes), *job.notes, *lost]
