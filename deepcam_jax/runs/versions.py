"""The format of run folders and sweep folders, and what a recipe meant in earlier ones."""

import json
from pathlib import Path
from typing import Any

from deepcam_jax._files import PathLike
from deepcam_jax.errors import InputError
from deepcam_jax.model.file import check_version
from deepcam_jax.recipes.presets import AnyRecipe
from deepcam_jax.recipes.recipe import FinetuneRecipe, Recipe

FOLDER_FORMAT = 4


def read_config(path: Path) -> dict[str, Any]:
    """A `config.json` or a `sweep.json`."""
    try:
        config = json.loads(path.read_bytes())
        check_version(config, FOLDER_FORMAT)
    except ValueError as error:
        cause = error if isinstance(error, InputError) else "it is damaged"
        raise InputError(f"cannot use {path}: {cause}") from None
    return config


def format_of(folder: PathLike | None) -> int:
    """A run or a sweep keeps the format that it began in. A new one has today's."""
    files = [Path(folder, name) for name in ("config.json", "sweep.json")] if folder else []
    return next((read_config(one)["format"] for one in files if one.is_file()), FOLDER_FORMAT)


def older_recipe(folder: PathLike | None) -> FinetuneRecipe | None:
    """The recipe of an end-to-end run or sweep that began when the presets were others."""
    files = [Path(folder, name) for name in ("config.json", "sweep.json")] if folder else []
    configs = (read_config(path) for path in files if path.is_file())
    older = (x for x in configs if x["format"] < FOLDER_FORMAT and x.get("kind") == "finetune")
    return next((FinetuneRecipe.from_dict(x["recipe"]) for x in older), None)


def as_of_format(recipe: AnyRecipe, version: int) -> AnyRecipe:
    """The recipe that means today what this one meant then.

    Up to format 2 each page of a stack was an image of its own. Format 1 also took every image to
    be in [0, 1], and its IPAD rule counted rows.
    """
    recipe = recipe.replace(split_stacks=True) if version < 3 else recipe
    if version > 1:
        return recipe
    if isinstance(recipe, Recipe) and recipe.architecture != recipe.sized_by_rows:
        recipe = recipe.replace(ipad_atoms=recipe.sized_by_rows.ipad_atoms)
    return recipe.replace(normalize=False)
