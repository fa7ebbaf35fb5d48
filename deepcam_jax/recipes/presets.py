"""Named recipes, read from `presets.toml`. `docs/recipes.md` says what each is for."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from deepcam_jax.errors import InputError, unknown
from deepcam_jax.recipes.recipe import BaseRecipe, FinetuneRecipe, Recipe


def _read_presets() -> dict[str, Any]:
    """The presets of both kinds, in the file's order."""
    tables = tomllib.loads(Path(__file__).with_name("presets.toml").read_text("utf-8"))
    recipes: dict[str, BaseRecipe] = {"paper": Recipe(), "adapt": FinetuneRecipe()}
    for name, keys in tables.items():
        base = keys.pop("preset", name)
        recipes[name] = recipes[base].replace(**keys)
    return {name: recipes[name] for name in tables}


_ALL = _read_presets()
PRESETS = {name: recipe for name, recipe in _ALL.items() if isinstance(recipe, Recipe)}
FINETUNE_PRESETS = {
    name: recipe for name, recipe in _ALL.items() if isinstance(recipe, FinetuneRecipe)
}


def _look_up[AnyRecipe: BaseRecipe](
    presets: Mapping[str, AnyRecipe], name: str, changes: dict[str, Any]
) -> AnyRecipe:
    if name not in presets and name in PRESETS:
        raise InputError(f"the preset {name} learns a new model layer by layer; use it with train")
    if name not in presets and name in FINETUNE_PRESETS:
        raise InputError(f"the preset {name} improves a model; use it with finetune")
    if name not in presets:
        raise unknown("preset", name, presets)
    return presets[name].replace(**changes)


def preset(name: str = "paper", /, **changes: Any) -> Any:
    """A recipe for `learn` by name, with any keys changed: `preset("quick", scale=3)`.

    It is a `Recipe`, or for a preset that trains end to end from scratch, a `FinetuneRecipe`.
    """
    from_scratch = {
        key: recipe for key, recipe in _ALL.items() if key in PRESETS or recipe.start != "model"
    }
    return _look_up(from_scratch, name, changes)


def finetune_preset(name: str = "adapt", /, **changes: Any) -> FinetuneRecipe:
    """A fine-tuning recipe by name, with any keys changed."""
    return _look_up(FINETUNE_PRESETS, name, changes)


def any_preset(name: str) -> Recipe | FinetuneRecipe:
    """A preset of either kind."""
    return _look_up(_ALL, name, {})
