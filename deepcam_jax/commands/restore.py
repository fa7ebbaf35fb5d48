"""Denoise a picture or a folder, or run a model that you learned from pairs.

usage: deepcam restore IN... OUT [--model M]

The model runs at its own scale. Files and folders are handled as by `deepcam upscale`.
"""

from absl import flags

from deepcam_jax.commands import _pictures

FLAGS = flags.FlagValues()
TAKES_ARGUMENTS = True
flags.DEFINE_string("model", "microscope", "A shipped name, a model file or a run folder.", FLAGS)
_STRENGTH = "The share of the change to keep. 0 gives the input back."
flags.DEFINE_float("strength", 1, _STRENGTH, flag_values=FLAGS)
flags.DEFINE_bool("check", False, "Also draw what was removed, as OUT.check.png.", FLAGS)
_pictures.define_flags(FLAGS)


def run(arguments: list[str]) -> int:
    return _pictures.run(FLAGS, "restore", arguments)
