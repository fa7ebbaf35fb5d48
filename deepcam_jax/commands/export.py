"""Write a model as ONNX, or as a shader for mpv and ffmpeg.

usage: deepcam export --model M --out FILE.onnx | FILE.glsl

The ONNX graph maps float32 [batch, channels, height, width] to the model's output. A shader hooks
a video's luma, so it takes a model of one channel.
"""

from pathlib import Path

from absl import flags

from deepcam_jax.commands import _common
from deepcam_jax.errors import InputError

FLAGS = flags.FlagValues()
_common.define_model(FLAGS)
flags.DEFINE_integer("scale", None, "The factor, for the default model.", flag_values=FLAGS)
flags.DEFINE_string("out", None, "The .onnx or .glsl file to write.", FLAGS)
flags.DEFINE_integer("channels", None, "3 or 1, for a graph of RGB or gray.", flag_values=FLAGS)
flags.DEFINE_bool("overwrite", False, "Replace that file if it exists.", FLAGS)


def run(arguments: list[str]) -> None:
    out = Path(_common.required(FLAGS, "out"))
    if out.suffix.lower() not in (".onnx", ".glsl"):
        raise InputError(f"cannot tell what to write to {out}; end its name with .onnx or .glsl")
    _common.check_new(out, FLAGS.overwrite)
    from deepcam_jax import load
    from deepcam_jax._files import write_bytes
    from deepcam_jax.export.onnx_graph import to_onnx
    from deepcam_jax.export.shader import to_shader

    model = load(FLAGS.model, FLAGS.scale)
    is_graph = out.suffix.lower() == ".onnx"
    if FLAGS.channels is not None and not (is_graph and FLAGS.channels > 0):
        raise InputError("--channels takes 1 or more, and is for ONNX; a shader hooks luma")
    write_bytes(out, to_onnx(model, FLAGS.channels) if is_graph else to_shader(model).encode())
    print(out)
