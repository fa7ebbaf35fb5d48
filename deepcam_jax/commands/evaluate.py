"""Score a model on true images, by PSNR and SSIM.

usage: deepcam evaluate --images DIR [--model M] [--scale 2] [--protocol standard] [--json]
"""

import json
import math
from pathlib import Path
from typing import Any

from absl import flags

from deepcam_jax._files import check_new, identity, is_within
from deepcam_jax.commands import _cache, _common
from deepcam_jax.errors import InputError, printable

_PASSED_ON = ("protocol", "scale", "inputs", "ensemble", "noise", "axes", "fit_gain")
FLAGS = flags.FlagValues()
_common.define_model(FLAGS, "best-x2 or its fellow for the scale. auto and blur are known too")
flags.DEFINE_string("images", None, "A folder of true images, or a data set such as Set5.", FLAGS)
flags.DEFINE_integer("scale", None, "The factor: the model's own, or else 2.", flag_values=FLAGS)
flags.DEFINE_string("protocol", "standard", "standard, paper or rgb8; see docs/scoring.md.", FLAGS)
flags.DEFINE_string("inputs", None, "A folder with each image's input.", FLAGS)
_common.define_axes(FLAGS)
flags.DEFINE_float("noise", 0, "Add Gaussian noise of this many 8-bit levels.", flag_values=FLAGS)
flags.DEFINE_list("range", None, "black,white for PSNR. By default it is measured.", FLAGS)
flags.DEFINE_string("save", None, "A folder to keep the outputs in, as PNG or TIFF.", FLAGS)
flags.DEFINE_bool("overwrite", False, "Replace earlier outputs in that folder.", FLAGS)
flags.DEFINE_bool("ensemble", False, "Average the eight flips and turns.", FLAGS)
flags.DEFINE_bool("fit_gain", False, "Fit each output's gain and offset to its truth.", FLAGS)
flags.DEFINE_bool("json", False, "Print JSON. An infinite PSNR is null.", FLAGS)


def _without_infinity(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_infinity(item) for key, item in value.items()}
    return None if value == math.inf else value


def _table(result: dict[str, Any]) -> str:
    from deepcam_jax.images.ranges import as_text

    notes = {name: f" ({model})" for name, model in result.get("chosen", {}).items()}
    rows = [(printable(n + notes.get(n, "")), scores) for n, scores in result["images"].items()]
    title = f"{printable(result['model'])}, x{result['scale']}, "
    title += f"{result['protocol']} protocol, range {as_text(result['range'])}"
    title += ", gain fitted" if "fit_gain" in result else ""
    rows.append(("mean", result["mean"]))
    width = max(len(title), *(len(name) for name, _ in rows))
    lines = [
        f"{name:{width}}  {scores['psnr']:7.3f}  {scores['ssim']:.4f}" for name, scores in rows
    ]
    return "\n".join([f"{title:{width}}  {'PSNR':>7}  {'SSIM':>6}", *lines])


def run(arguments: list[str]) -> None:
    images = _common.required(FLAGS, "images")
    _cache.cache_compilations()
    from deepcam_jax import evaluate
    from deepcam_jax.data import datasets, planes
    from deepcam_jax.formats.picture import Picture
    from deepcam_jax.formats.writing import write_picture
    from deepcam_jax.images.arrays import as_image
    from deepcam_jax.images.image import Role

    sources = [
        datasets.locate(source) for source in (images, FLAGS.inputs) if source and FLAGS.save
    ]
    originals = {
        identity(path) for source in sources for path in datasets.named_files(source).values()
    }

    def check(name: str) -> None:
        for path in (Path(FLAGS.save, name + suffix) for suffix in (".png", ".tif")):
            if identity(path) in originals or any(is_within(path, source) for source in sources):
                raise InputError(f"{path} would be among the images; choose another --save folder")
            check_new(path, FLAGS.overwrite)

    def save(name: str, pixels: Any) -> None:
        check(name)
        image = as_image(pixels, channels=None)
        is_plain = Role.BAND not in image.roles and pixels.dtype.name in ("uint8", "uint16")
        path = Path(FLAGS.save, name + (".png" if is_plain else ".tif"))
        write_picture(path, Picture(image), overwrite=FLAGS.overwrite)

    if FLAGS.save:
        for plane in planes.named_planes(images, planes.Reading(FLAGS.axes, channels=1)):
            check(plane.name)
    options: dict[str, Any] = {key: FLAGS[key].value for key in _PASSED_ON}
    options["value_range"] = _common.numbers(FLAGS, "range")
    result = evaluate(FLAGS.model, images, on_output=save if FLAGS.save else None, **options)
    print(json.dumps(_without_infinity(result)) if FLAGS.json else _table(result))
