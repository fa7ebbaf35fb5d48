"""Train a model end to end, or adapt it to your own images.

usage: deepcam finetune --model M --images DIR --out RUN [--preset adapt] [--set key=value ...]
"""

from absl import flags

from deepcam_jax.commands import _cache, _common

FLAGS = flags.FlagValues()
TAKES_ARGUMENTS = True
_common.define_model(FLAGS)
_common.define_learning(FLAGS, preset="adapt")


def run(arguments: list[str]) -> None:
    _, out = _common.required(FLAGS, "images"), _common.required(FLAGS, "out")
    changes = _common.recipe_changes(FLAGS, arguments)
    _cache.cache_compilations()
    from deepcam_jax import finetune
    from deepcam_jax.commands._recipe import chosen_recipe

    recipe, model, corpus = chosen_recipe(FLAGS, "finetune", changes)
    _common.report_run(finetune(model, corpus, recipe, out=out, progress=True), out)
