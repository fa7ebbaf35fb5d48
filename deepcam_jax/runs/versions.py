"""The format of run folders and sweep folders, and what a recipe meant in earlier ones."""

import json
from pathlib import Path
from typing import Any

from deepcam_jax._files import PathLike
from deepcam_jax.errors import InputError
from deepcam_jax.model.file import check_version
from deepcam_jax.recipes.presets import AnyRecipe
from deepcam_jax.recipes.recipe import Recipe

FOLDER_FORMAT = 3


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


def starting_weights(folder: PathLike | None) -> set[str | None]:
    """The fingerprints of the weights that a run, or a sweep's members, began from."""
    paths = [Path(folder, "config.json"), *Path(folder).glob("*/config.json")] if folder else []
    return {read_config(x).get("inputs", {}).get("weights") for x in paths if x.is_file()}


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
