"""Enlarge a picture, or a folder of them.

usage: deepcam upscale IN OUT [--model M] [--scale 2 | --width W | --height H]

A file is written in the format of OUT's extension. A folder is mirrored under OUT, and each file
keeps its name and format. Outputs that exist are skipped, and inputs are never overwritten.
"""

from typing import Any

from absl import flags

from deepcam_jax.commands import _common, _pictures

FLAGS = flags.FlagValues()
TAKES_ARGUMENTS = True
_common.define_model(FLAGS)
flags.DEFINE_float("scale", None, "Any factor above 1. By default, the model's.", flag_values=FLAGS)
flags.DEFINE_integer("width", None, "The width to reach, in pixels.", 1, flag_values=FLAGS)
flags.DEFINE_integer("height", None, "The height to reach, in pixels.", 1, flag_values=FLAGS)
_pictures.define_flags(FLAGS)


def _plan(shape: tuple[int, ...]) -> tuple[Any, tuple[int, int]]:
    from deepcam_jax import upscaling

    return upscaling.plan(shape, FLAGS.model, FLAGS.scale, FLAGS.width, FLAGS.height)


def run(arguments: list[str]) -> int:
    return _pictures.run(FLAGS, _plan, "upscale", arguments)
