"""Enlarge a picture, or a folder of them.

usage: deepcam upscale IN OUT [--model M] [--scale 2 | --width W | --height H]

A file is written in the format of OUT's extension. A folder is mirrored under OUT, and each file
keeps its name and format. Outputs that exist are skipped, and inputs are never overwritten.
"""

import functools
import logging
from pathlib import Path

from absl import flags
from tqdm import tqdm

from deepcam_jax._files import identity
from deepcam_jax.commands import _common, describe_error
from deepcam_jax.errors import InputError

FLAGS = flags.FlagValues()
TAKES_ARGUMENTS = True
_common.define_model(FLAGS)
flags.DEFINE_float("scale", None, "Any factor above 1. By default, the model's.", flag_values=FLAGS)
flags.DEFINE_integer("width", None, "The width to reach, in pixels.", 1, flag_values=FLAGS)
flags.DEFINE_integer("height", None, "The height to reach, in pixels.", 1, flag_values=FLAGS)
flags.DEFINE_bool("ensemble", False, "Average the eight flips and turns.", FLAGS)
flags.DEFINE_bool("compare", False, "Write a detail of bicubic beside DeepCAM instead.", FLAGS)
flags.DEFINE_bool("overwrite", False, "Replace outputs that exist.", FLAGS)
flags.DEFINE_integer(
    "quality", None, "For JPEG (else 95) and WebP (else lossless).", 1, 100, flag_values=FLAGS
)
flags.DEFINE_integer(
    "max_pixels",
    None,
    "The most pixels in an input, 300 million by default. An output may have 8 times as many.",
    1,
    flag_values=FLAGS,
)

_LOG = logging.getLogger(__name__)
_OUTPUT_ALLOWANCE = 8


@functools.cache
def _say_once(message: str) -> None:
    _LOG.info(message)


def _upscale_file(source: Path, target: Path, keep_format: bool) -> None:
    from deepcam_jax import upscaling
    from deepcam_jax.formats import picture, reading, writing
    from deepcam_jax.images.arrays import checked_image

    limit = FLAGS.max_pixels or picture.MAX_PIXELS
    original = reading.read_picture(source, limit)
    checked_image(original.pixels, str(source))
    format_name = original.format if keep_format else writing.format_for(target)
    try:
        model, (height, width) = upscaling.plan(
            original.pixels.shape, FLAGS.model, FLAGS.scale, FLAGS.width, FLAGS.height
        )
        if height * width > _OUTPUT_ALLOWANCE * limit:
            raise InputError(f"{width}x{height} pixels is over the limit; --max_pixels raises it")
        if not FLAGS.compare:
            writing.check_writable(target, format_name, original.pixels, (height, width))
        if FLAGS.model and width > model.scale * original.pixels.shape[1]:
            _say_once(f"{FLAGS.model} enlarges by {model.scale}; bicubic resizing does the rest")
        pixels = upscaling.enlarge_to(original.pixels, model, (height, width), FLAGS.ensemble)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    result = original.resampled(pixels)
    if FLAGS.compare:
        from deepcam_jax.plots.comparison import beside_bicubic

        result = picture.Picture(beside_bicubic(original.pixels, pixels))
    for note in (
        *original.notes,
        *writing.write_picture(target, result, format_name, FLAGS.quality),
    ):
        _LOG.info("%s: %s", _common.printable(source), note)


def _upscale_folder(source: Path, target: Path) -> int:
    from deepcam_jax.formats.jobs import folder_jobs

    counts = {"done": 0, "skipped": 0, "failed": 0}
    for path, output in tqdm(folder_jobs(source, target), unit="file", leave=False, disable=None):
        if output.is_file() and not FLAGS.overwrite:
            counts["skipped"] += 1
            continue
        try:
            _upscale_file(path, output, keep_format=True)
            counts["done"] += 1
        except (InputError, OSError, MemoryError) as error:
            _LOG.error("failed: %s", _common.printable(describe_error(error)))
            counts["failed"] += 1
    print(", ".join(f"{count} {outcome}" for outcome, count in counts.items()))
    return int(counts["failed"] > 0)


def run(arguments: list[str]) -> int:
    if len(arguments) != 2 or not all(arguments):
        raise InputError("give an input and an output: deepcam upscale IN OUT")
    source, target = map(Path, arguments)
    if not source.exists():
        raise InputError(f"there is no file or folder {source}")
    _common.cache_compilations()
    from deepcam_jax import upscaling

    # A bad model or scale is one mistake, not one for each file.
    upscaling.plan((1, 1), FLAGS.model, FLAGS.scale, FLAGS.width, FLAGS.height)
    if source.is_dir():
        return _upscale_folder(source, target)
    is_into_folder = target.is_dir() or arguments[1].endswith(("/", "\\"))
    target = target / source.name if is_into_folder else target
    if identity(target) == identity(source):
        raise InputError(f"{target} is the input, which is never overwritten; choose another name")
    _common.check_new(target, FLAGS.overwrite)
    _upscale_file(source, target, keep_format=is_into_folder)
    print(_common.printable(target))
    return 0
