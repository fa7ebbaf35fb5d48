"""Learn a model from images, one layer at a time.

usage: deepcam train --images DIR --out RUN [--preset paper] [--set key=value ...]
"""

from absl import flags

from deepcam_jax.commands import _common

FLAGS = flags.FlagValues()
TAKES_ARGUMENTS = True
_common.define_learning(FLAGS, preset="paper")


def run(arguments: list[str]) -> None:
    images, out = _common.required(FLAGS, "images"), _common.required(FLAGS, "out")
    changes = _common.recipe_changes(FLAGS, arguments)
    _common.cache_compilations()
    from deepcam_jax import learn
    from deepcam_jax.commands._recipe import chosen_recipe

    recipe, _ = chosen_recipe(FLAGS, "train", changes)
    _common.report_run(learn(images, recipe, out=out, progress=True), out)
