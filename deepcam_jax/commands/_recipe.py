"""The recipe that a command line asks for: a preset, then --recipe, then --set."""

import logging
from collections.abc import Collection
from typing import Any

from absl import flags

from deepcam_jax.data.corpus import Corpus
from deepcam_jax.errors import InputError
from deepcam_jax.model.parameters import Model
from deepcam_jax.model.shipped import load
from deepcam_jax.recipes import presets
from deepcam_jax.recipes.files import RecipeFile, read_recipe_file
from deepcam_jax.recipes.recipe import FinetuneRecipe
from deepcam_jax.runs.setup import Request, default_recipe, open_corpus
from deepcam_jax.upgrade import upgrade

_LOG = logging.getLogger(__name__)
_PRESETS: dict[str, Any] = {
    "train": presets.preset,
    "finetune": presets.finetune_preset,
    "sweep": presets.any_preset,
}


def _preset_name(values: flags.FlagValues, command: str, file: RecipeFile) -> str:
    """The preset that a file's keys change."""
    if values["preset"].present:
        if file.config:
            raise InputError("it holds a whole recipe, which leaves --preset nothing; drop that")
        if file.preset not in (None, values.preset):
            raise InputError(f"it names the preset {file.preset}, not {values.preset}; give one")
    elif (file.config or {}).get("kind") == "finetune" or (command == "sweep" and values.model):
        return file.preset or ("restore" if command == "train" else "adapt")
    elif command != "finetune" and values.inputs and not file.config:
        return file.preset or "restore"
    return file.preset or str(values.preset)


def _from_file(values: flags.FlagValues, command: str) -> tuple[Any, dict[str, Any]]:
    """The preset and the file's keys, each of them checked."""
    file = read_recipe_file(values.recipe)
    if config := file.config and upgrade(file.config):
        is_from_scratch = command == "train" and file.keys.get("start", "model") != "model"
        if command not in ("sweep", kind := config.get("kind", "train")) and not is_from_scratch:
            raise InputError(f"it is for `deepcam {kind}`")
    start = _PRESETS[command](_preset_name(values, command, file._replace(config=config)))
    keys = start.checked(file.keys)
    if not config:
        return start, keys
    whole = start.replace(**keys)
    if (then := whole.replace(**config.get("former", {})).architecture) != whole.architecture:
        cure = f"to match it, set ipad_atoms={','.join(map(str, then.ipad_atoms))}"
        _LOG.warning("that run had fewer IPAD atoms than today's rule gives; %s", cure)
    return whole, {}


def chosen_recipe(
    values: flags.FlagValues, command: str, changes: dict[str, Any], swept: Collection[str]
) -> tuple[Any, Model | None, Corpus]:
    """The recipe, the model that --model names, and the images with their inputs."""
    try:
        start, keys = _from_file(values, command) if values.recipe else (None, {})
    except InputError as error:
        raise InputError(f"cannot use the recipe {values.recipe}: {error}") from None
    start = start or _PRESETS[command](_preset_name(values, command, RecipeFile({})))
    keys |= start.checked(changes)
    if isinstance(start, FinetuneRecipe):  # the scale may be given, since it chooses the model
        start.check_resizable(keys.keys() - {"scale"}, keys.get("start"))
    name = values.model if "model" in values else None
    model = load(name, keys.get("scale")) if name else None
    request = Request(values.images, values.inputs, values.axes, values.out, model=model)
    if values["preset"].present or values.recipe or command == "finetune":
        corpus = open_corpus(request, recipe := start.replace(**keys))
    else:
        corpus, recipe = default_recipe(request, keys, swept)
    corpus.check_sizes(keys)
    return recipe, model, corpus
