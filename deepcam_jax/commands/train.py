"""Learn a model from images, from pairs of clean and degraded ones, or from noisy ones alone.

usage: deepcam train --images DIR --out RUN [--preset paper] [--set key=value ...]
       deepcam train --images CLEAN --inputs DEGRADED --out RUN
       deepcam train --inputs NOISY --out RUN

For pairs the preset is pairs if the shipped denoiser helps them, and otherwise restore. For noisy
data alone, in a folder or one file, it is noisy.
"""

from absl import flags

import deepcam_jax
from deepcam_jax.commands import _common

FLAGS = flags.FlagValues()
TAKES_ARGUMENTS = True
_common.define_learning(FLAGS, preset="paper")


def run(arguments: list[str]) -> None:
    recipe, _, corpus = _common.what_to_learn(FLAGS, "train", arguments)
    _common.report_run(deepcam_jax.learn(corpus, recipe, out=FLAGS.out, progress=True), FLAGS.out)
