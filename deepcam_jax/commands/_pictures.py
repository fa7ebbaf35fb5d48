"""Runs a model on a picture or a folder: what `upscale` and `restore` share."""

import dataclasses
import functools
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from absl import flags
from tqdm import tqdm

from deepcam_jax._files import identity
from deepcam_jax.commands import _common, describe_error
from deepcam_jax.errors import InputError

Plan = Callable[[tuple[int, ...]], tuple[Any, tuple[int, int]]]  # as `upscaling.plan`
_LOG = logging.getLogger(__name__)
_OUTPUT_ALLOWANCE = 8


def define_flags(values: flags.FlagValues) -> None:
    flags.DEFINE_bool("ensemble", False, "Average the eight flips and turns.", values)
    flags.DEFINE_bool("compare", False, "Write a detail before and after, instead.", values)
    flags.DEFINE_bool("overwrite", False, "Replace outputs that exist.", values)
    flags.DEFINE_integer(
        "quality", None, "For JPEG (else 95) and WebP (else lossless).", 1, 100, flag_values=values
    )
    flags.DEFINE_integer(
        "max_pixels",
        None,
        "The most pixels in an input, 300 million by default. An output may have 8 times as many.",
        1,
        flag_values=values,
    )


@functools.cache
def _say_once(message: str) -> None:
    _LOG.info(message)


def _for_display(before: Any, after: Any, model: Any) -> list[Any]:
    """Both in [0, 1]. Of several bands, the first."""
    from deepcam_jax.images import color
    from deepcam_jax.images.levels import UNIT, extremes, range_of

    shown, spans = [], model.levels[:2]
    if spans == (UNIT, UNIT):
        colors = before.pixels if before.has_bands else color.without_alpha(before.pixels)
        spans = (range_of([extremes(colors)], colors.dtype),) * 2
    for one, span in zip((before, after), spans, strict=True):
        pixels = one.pixels
        if span != UNIT or one.has_bands:
            pixels = span.to_unit(
                color.to_float(pixels if one.has_bands else color.without_alpha(pixels))
            )
        shown.append(pixels[..., 0] if one.has_bands else pixels)
    return shown


def _run_file(
    values: flags.FlagValues, plan: Plan, source: Path, target: Path, keep_format: bool
) -> None:
    from deepcam_jax.formats import picture, reading, writing
    from deepcam_jax.model import pictures

    limit = values.max_pixels or picture.MAX_PIXELS
    original = reading.read_picture(source, limit)
    format_name = original.format if keep_format else writing.format_for(target)
    try:
        model, (height, width) = plan(original.pixels.shape)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    pixels = pictures.checked_for(model, original.pixels, str(source), original.has_bands)
    try:
        if height * width > _OUTPUT_ALLOWANCE * limit:
            raise InputError(f"{width}x{height} pixels is over the limit; --max_pixels raises it")
        like = pictures.output_like(pixels, model, original.has_bands)
        has_bands = pictures.gives_bands(pixels, model, original.has_bands)
        if not values.compare:
            writing.check_writable(target, format_name, like, (height, width), has_bands)
        if values.model and width > model.scale * pixels.shape[1]:
            _say_once(f"{values.model} enlarges by {model.scale}; bicubic resizing does the rest")
        pixels = pictures.enlarge_to(
            pixels, model, (height, width), values.ensemble, original.has_bands
        )
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    result = dataclasses.replace(original.resampled(pixels), has_bands=has_bands)
    if like.shape[2:] != original.pixels.shape[2:]:
        result = dataclasses.replace(result, icc_profile=None)
    if values.compare:
        from deepcam_jax.plots.comparison import beside_bicubic

        result = picture.Picture(beside_bicubic(*_for_display(original, result, model)))
    for note in (
        *original.notes,
        *writing.write_picture(target, result, format_name, values.quality),
    ):
        _LOG.info("%s: %s", _common.printable(source), note)


def _run_folder(values: flags.FlagValues, plan: Plan, source: Path, target: Path) -> int:
    from deepcam_jax.formats.jobs import folder_jobs

    counts = {"done": 0, "skipped": 0, "failed": 0}
    for path, output in tqdm(folder_jobs(source, target), unit="file", leave=False, disable=None):
        if output.is_file() and not values.overwrite:
            counts["skipped"] += 1
            continue
        try:
            _run_file(values, plan, path, output, keep_format=True)
            counts["done"] += 1
        except (InputError, OSError, MemoryError) as error:
            _LOG.error("failed: %s", _common.printable(describe_error(error)))
            counts["failed"] += 1
    print(", ".join(f"{count} {outcome}" for outcome, count in counts.items()))
    return int(counts["failed"] > 0)


def run(values: flags.FlagValues, plan: Plan, command: str, arguments: list[str]) -> int:
    if len(arguments) != 2 or not all(arguments):
        raise InputError(f"give an input and an output: deepcam {command} IN OUT")
    source, target = map(Path, arguments)
    if not source.exists():
        raise InputError(f"there is no file or folder {source}")
    _common.cache_compilations()
    plan((1, 1))  # a bad model or scale is one mistake, not one for each file
    if source.is_dir():
        return _run_folder(values, plan, source, target)
    is_into_folder = target.is_dir() or arguments[1].endswith(("/", "\\"))
    target = target / source.name if is_into_folder else target
    if identity(target) == identity(source):
        raise InputError(f"{target} is the input, which is never overwritten; choose another name")
    _common.check_new(target, values.overwrite)
    _run_file(values, plan, source, target, keep_format=is_into_folder)
    print(_common.printable(target))
    return 0
