"""Train a model end to end, or adapt it to your own images.

usage: deepcam finetune --model M --images DIR --out RUN [--preset adapt] [--set key=value ...]
"""

from absl import flags

import deepcam_jax
from deepcam_jax.commands import _common

FLAGS = flags.FlagValues()
TAKES_ARGUMENTS = True
_common.define_model(FLAGS)
_common.define_learning(FLAGS, preset="adapt")


def run(arguments: list[str]) -> None:
    recipe, model, corpus = _common.what_to_learn(FLAGS, "finetune", arguments)
    model = deepcam_jax.finetune(model, corpus, recipe, out=FLAGS.out, progress=True)
    _common.report_run(model, FLAGS.out)
