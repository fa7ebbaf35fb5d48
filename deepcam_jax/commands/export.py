"""Write a model as ONNX.

usage: deepcam export --model M --out FILE.onnx

The graph maps float32 [batch, channels, height, width] to the model's output.
"""

from pathlib import Path

from absl import flags

from deepcam_jax.commands import _common
from deepcam_jax.errors import InputError

FLAGS = flags.FlagValues()
_common.define_model(FLAGS)
flags.DEFINE_integer("scale", None, "The factor, for the default model.", flag_values=FLAGS)
flags.DEFINE_string("out", None, "The .onnx file to write.", FLAGS)
flags.DEFINE_bool("overwrite", False, "Replace that file if it exists.", FLAGS)


def run(arguments: list[str]) -> None:
    out = Path(_common.required(FLAGS, "out"))
    if out.suffix.lower() != ".onnx":
        raise InputError(f"--out must end in .onnx, unlike {out}")
    _common.check_new(out, FLAGS.overwrite)
    from deepcam_jax import load
    from deepcam_jax._files import write_bytes
    from deepcam_jax.export.onnx_graph import to_onnx

    write_bytes(out, to_onnx(load(FLAGS.model, FLAGS.scale)))
    print(out)
