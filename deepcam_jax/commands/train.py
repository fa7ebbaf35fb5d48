"""Learn a model from images, or from pairs of clean and degraded ones.

usage: deepcam train --images DIR --out RUN [--preset paper] [--set key=value ...]
       deepcam train --images CLEAN --inputs DEGRADED --out RUN

With --inputs, the preset is restore unless you name another.
"""

from absl import flags

from deepcam_jax.commands import _cache, _common

FLAGS = flags.FlagValues()
TAKES_ARGUMENTS = True
_common.define_learning(FLAGS, preset="paper")


def run(arguments: list[str]) -> None:
    _, out = _common.required(FLAGS, "images"), _common.required(FLAGS, "out")
    changes = _common.recipe_changes(FLAGS, arguments)
    _cache.cache_compilations()
    from deepcam_jax import learn
    from deepcam_jax.commands._recipe import chosen_recipe

    recipe, _, corpus = chosen_recipe(FLAGS, "train", changes)
    _common.report_run(learn(corpus, recipe, out=out, progress=True), out)
