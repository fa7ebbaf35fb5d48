"""Write a model as ONNX, as a bioimage.io package, or as a shader for mpv and ffmpeg.

usage: deepcam export --model M --out FILE.onnx | FILE.zip | FILE.glsl

The ONNX graph maps float32 [batch, channels, height, width] to the model's output. The zip is a
package for Fiji, ilastik and QuPath. A shader hooks a video's luma, so it takes one channel.
"""

import logging
from pathlib import Path
from typing import Any

from absl import flags

from deepcam_jax._files import check_new, write_bytes
from deepcam_jax.commands import _common
from deepcam_jax.errors import InputError, naming

_LOG = logging.getLogger(__name__)
_FOR_PACKAGES = ("name", "author", "license", "range", "like", "axes")
FLAGS = flags.FlagValues()
_common.define_model(FLAGS)
flags.DEFINE_integer("scale", None, "The factor, for the default model.", flag_values=FLAGS)
flags.DEFINE_string("out", None, "The .onnx, .zip or .glsl file to write.", FLAGS)
flags.DEFINE_integer("channels", None, "3 or 1, for a graph of RGB or gray.", flag_values=FLAGS)
flags.DEFINE_bool("stacks", False, "For microscope: take stacks, and not lone frames.", FLAGS)
flags.DEFINE_string("name", None, "A package's name. By default it is the file's.", FLAGS)
flags.DEFINE_multi_string("author", [], "A package's author. Repeat it for several.", FLAGS)
flags.DEFINE_string("license", None, "A package's licence. By default CC-BY-NC-ND-4.0.", FLAGS)
flags.DEFINE_list("range", None, "black,white of the data that a package will get.", FLAGS)
flags.DEFINE_string("like", None, "An image, whose range and noise a package will expect.", FLAGS)
_common.define_axes(FLAGS)
flags.DEFINE_bool("overwrite", False, "Replace that file if it exists.", FLAGS)


def _package(model: Any, out: Path) -> bytes:
    from deepcam_jax.export import bioimageio
    from deepcam_jax.formats.reading import read_picture

    if FLAGS.like and FLAGS.range:
        raise InputError("give either --like or --range")
    if FLAGS.like:
        with naming(Path(FLAGS.like)):
            taken = bioimageio.like(model, read_picture(FLAGS.like).with_axes(FLAGS.axes))
    else:
        ends = _common.numbers(FLAGS, "range")
        taken = bioimageio.as_learned(model) if ends is None else bioimageio.in_range(model, ends)
    credits = bioimageio.Credits(FLAGS.name or f"DeepCAM {out.stem}", FLAGS.author, FLAGS.license)
    content = bioimageio.to_package(taken, credits, FLAGS.channels)
    _LOG.info(
        "the package takes %s",
        f"{taken.words}; see --like" if taken.model.measures_noise else taken.words,
    )
    if FLAGS.license is None:
        _LOG.info("its licence is %s; --license names another", bioimageio.DEFAULT_LICENSE)
    return content


def run(arguments: list[str]) -> None:
    out = Path(_common.required(FLAGS, "out"))
    if (suffix := out.suffix.lower()) not in (".onnx", ".zip", ".glsl"):
        raise InputError(
            f"cannot tell what to write to {out}; end its name with .onnx, .zip or .glsl"
        )
    if suffix != ".zip" and (given := [name for name in _FOR_PACKAGES if FLAGS[name].present]):
        raise InputError(f"--{given[0]} is for a bioimage.io package, whose name ends in .zip")
    if FLAGS.channels is not None and (suffix == ".glsl" or FLAGS.channels < 1):
        raise InputError("--channels takes 1 or more, and is for ONNX; a shader hooks luma")
    check_new(out, FLAGS.overwrite)
    from deepcam_jax import load
    from deepcam_jax.export.onnx_graph import for_export, to_onnx
    from deepcam_jax.export.shader import to_shader

    model = for_export(load(FLAGS.model, FLAGS.scale), FLAGS.stacks)
    if suffix == ".glsl":
        content = to_shader(model).encode()
    else:
        is_zip = suffix == ".zip"
        content = _package(model, out) if is_zip else to_onnx(model, FLAGS.channels, FLAGS.stacks)
    write_bytes(out, content, FLAGS.overwrite)
    print(out)
