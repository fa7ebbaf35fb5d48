"""The recipe that a command line asks for: a preset, then --recipe, then --set."""

import logging
from typing import Any

from absl import flags

from deepcam_jax.errors import InputError
from deepcam_jax.model.file import check_version
from deepcam_jax.model.parameters import Model
from deepcam_jax.model.shipped import load
from deepcam_jax.recipes import presets
from deepcam_jax.recipes.files import RecipeFile, read_recipe_file
from deepcam_jax.recipes.recipe import FinetuneRecipe
from deepcam_jax.runs.setup import Request, default_recipe, open_corpus
from deepcam_jax.runs.versions import FOLDER_FORMAT, as_of_format

_LOG = logging.getLogger(__name__)
_PRESETS: dict[str, Any] = {
    "train": presets.preset,
    "finetune": presets.finetune_preset,
    "sweep": presets.any_preset,
}


def _kind(file: RecipeFile) -> str | None:
    """The kind of run that wrote the file. Sweeps of format 1 do not say; all were layer-wise."""
    return (file.config and file.config.get("kind", "train")) or None


def _preset_name(values: flags.FlagValues, command: str, file: RecipeFile) -> str:
    if values["preset"].present:
        if file.config:
            raise InputError("it holds a whole recipe, which leaves --preset nothing; drop that")
        if file.preset not in (None, values.preset):
            raise InputError(f"it names the preset {file.preset}, not {values.preset}; give one")
    elif _kind(file) == "finetune" or (command == "sweep" and values.model):
        return file.preset or ("restore" if command == "train" else "adapt")
    elif command != "finetune" and not file.config:
        return file.preset or presets.default_preset(values.inputs is not None)
    return file.preset or str(values.preset)


def _from_file(values: flags.FlagValues, command: str) -> tuple[Any, dict[str, Any]]:
    """The preset and the file's keys, each of them checked."""
    file = read_recipe_file(values.recipe)
    if file.config:
        check_version(file.config, FOLDER_FORMAT)
        is_from_scratch = command == "train" and file.keys.get("start", "model") != "model"
        if command not in ("sweep", _kind(file)) and not is_from_scratch:
            raise InputError(f"it is for `deepcam {_kind(file)}`")
    start = _PRESETS[command](_preset_name(values, command, file))
    keys = start.checked(file.keys)
    if not file.config:
        return start, keys
    whole = start.replace(**keys)
    if (then := as_of_format(whole, file.config["format"])).architecture != whole.architecture:
        cure = f"to match it, set ipad_atoms={','.join(map(str, then.ipad_atoms))}"
        _LOG.warning("that run had fewer IPAD atoms than today's rule gives; %s", cure)
    return whole, {}


def chosen_recipe(
    values: flags.FlagValues, command: str, changes: dict[str, Any]
) -> tuple[Any, Model | None, Any]:
    """The recipe, the model that --model names, and the images with their inputs."""
    keys: dict[str, Any]
    if values.recipe is None:
        start, keys = _PRESETS[command](_preset_name(values, command, RecipeFile({}))), {}
    else:
        try:
            start, keys = _from_file(values, command)
        except InputError as error:
            raise InputError(f"cannot use the recipe {values.recipe}: {error}") from None
    keys |= start.checked(changes)
    if isinstance(start, FinetuneRecipe):
        # The scale may be given, since it chooses the default model.
        start.check_resizable({key: value for key, value in keys.items() if key != "scale"})
    recipe = start.replace(**keys)
    name = values.model if "model" in values else None
    model = load(name, recipe.scale if "scale" in keys else None) if name else None
    corpus = open_corpus(Request(values.images, values.inputs, values.axes, values.out), recipe)
    corpus.check_sizes(keys)
    is_default = not (values["preset"].present or values.recipe or model or command == "finetune")
    swept = (
        [x.partition("=")[0].strip() for x in values.grid + values.range]
        if command == "sweep"
        else []
    )
    if is_default and values.inputs:
        is_new = presets.asks_for_new_model([*keys, *swept])
        recipe = default_recipe(corpus, values.out, is_new).replace(**keys)
    return recipe, model, corpus
