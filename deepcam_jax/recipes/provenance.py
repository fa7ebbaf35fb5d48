"""The record that a model carries of each run that went into it."""

import shlex
from collections.abc import Mapping
from typing import Any

from deepcam_jax.recipes.presets import FINETUNE_PRESETS, PRESETS
from deepcam_jax.recipes.recipe import SIZE_KEYS, BaseRecipe, FinetuneRecipe
from deepcam_jax.recipes.settings import as_text


def _command(recipe: BaseRecipe, images: str, earlier_runs: int) -> str:
    """The shortest command for a recipe. Each run of a chain writes run1, run2 and so on."""
    values, presets = recipe.to_dict(), dict[str, BaseRecipe](PRESETS)
    words = ["deepcam", "train"]
    if isinstance(recipe, FinetuneRecipe):
        words, presets = ["deepcam", "finetune"], dict(FINETUNE_PRESETS)
        if recipe.start == "model":
            words += ["--model", f"run{earlier_runs}" if earlier_runs else "MODEL"]
            values = {key: value for key, value in values.items() if key not in SIZE_KEYS}
    changes = {
        name: [key for key, value in values.items() if value != preset.to_dict()[key]]
        for name, preset in presets.items()
    }
    nearest = min(changes, key=lambda name: len(changes[name]))
    words += ["--images", images, "--out", f"run{earlier_runs + 1}", "--preset", nearest]
    for key in changes[nearest]:
        words += ["--set", f"{key}={as_text(values[key])}"]
    return shlex.join(words)


def with_run(
    earlier: tuple[Mapping[str, Any], ...],
    recipe: BaseRecipe,
    images: str,
    held_out_psnr: float,
    changes: Mapping[str, Any],
) -> tuple[Mapping[str, Any], ...]:
    """`changes` names the user's own terms and β rule, which no command can give."""
    record = {
        "command": _command(recipe, images, len(earlier)),
        "recipe": recipe.to_dict(),
        "held_out_psnr": held_out_psnr,
        **{key: changes[key] for key in ("terms", "beta_rule") if key in changes},
    }
    return (*earlier, record)
