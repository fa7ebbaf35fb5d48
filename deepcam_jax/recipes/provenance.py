"""The record that a model carries of each run that went into it."""

import shlex
from collections.abc import Mapping, Sequence
from typing import Any

from deepcam_jax.model.parameters import Provenance
from deepcam_jax.recipes.presets import FINETUNE_PRESETS, PRESETS
from deepcam_jax.recipes.recipe import (
    DATA_KEYS,
    SIZE_KEYS,
    TRAINED_STARTS,
    BaseRecipe,
    FinetuneRecipe,
)
from deepcam_jax.recipes.settings import as_text


def _command(recipe: BaseRecipe, source: Sequence[str], earlier_runs: int) -> str:
    """The shortest command for a recipe. Each run of a chain writes run1, run2 and so on."""
    values, presets = recipe.to_dict(), dict[str, BaseRecipe](PRESETS)
    words = ["deepcam", "train"]
    if isinstance(recipe, FinetuneRecipe):
        presets = dict(FINETUNE_PRESETS)
        if recipe.start == "model":
            words[1:] = ["finetune", "--model", f"run{earlier_runs}" if earlier_runs else "MODEL"]
        if recipe.start in TRAINED_STARTS:
            given = (*SIZE_KEYS, "measure_noise")
            values = {key: value for key, value in values.items() if key not in given}
    if "--inputs" in source:  # the pairs give these
        values = {key: value for key, value in values.items() if key not in DATA_KEYS}
    changes = {
        name: [key for key, value in values.items() if value != preset.to_dict().get(key)]
        for name, preset in presets.items()
    }
    nearest = min(changes, key=lambda name: len(changes[name]))
    words += [*source, "--out", f"run{earlier_runs + 1}", "--preset", nearest]
    for key in changes[nearest]:
        words += ["--set", f"{key}={as_text(values[key])}"]
    return shlex.join(words)


def with_run(
    earlier: Provenance, recipe: BaseRecipe, source: Sequence[str], facts: Mapping[str, Any]
) -> Provenance:
    """Adds a record. `source` is the images' flags; `facts`, the scores and any user's terms."""
    command = _command(recipe, source, len(earlier))
    return (*earlier, {"command": command, "recipe": recipe.to_dict(), **facts})
