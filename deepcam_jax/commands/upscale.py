"""Enlarge a picture, or several, or a folder of them.

usage: deepcam upscale IN... OUT [--model M] [--scale 2 | --width W | --height H]

A file is written in the format of OUT's extension. Several files, or a folder, go into the folder
OUT under their own names and formats. Outputs that are up to date are skipped, and inputs are never
overwritten.
"""

from absl import flags

from deepcam_jax.commands import _common, _pictures

FLAGS = flags.FlagValues()
TAKES_ARGUMENTS = True
_common.define_model(FLAGS, "auto, which chooses for each picture")
_FACTOR = "Any factor above 1. By default the model's, or 2."
flags.DEFINE_float("scale", None, _FACTOR, flag_values=FLAGS)
flags.DEFINE_integer("width", None, "The width to reach, in pixels.", 1, flag_values=FLAGS)
flags.DEFINE_integer("height", None, "The height to reach, in pixels.", 1, flag_values=FLAGS)
_pictures.define_flags(FLAGS)


def run(arguments: list[str]) -> int:
    return _pictures.run(FLAGS, "upscale", arguments)
