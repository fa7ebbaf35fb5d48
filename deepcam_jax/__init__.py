"""Deep convolutional analysis dictionary models (DeepCAM) for restoring images, in JAX.

The names here, in `deepcam_jax.analysis` and in `deepcam_jax.baselines` are the public interface.
Every other module is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from deepcam_jax.errors import InputError

if TYPE_CHECKING:
    from deepcam_jax.evaluation.scores import evaluate
    from deepcam_jax.inference.feature_maps import features
    from deepcam_jax.inference.upscaling import restore, upscale
    from deepcam_jax.model.file import save
    from deepcam_jax.model.forward import apply
    from deepcam_jax.model.parameters import Model
    from deepcam_jax.model.shipped import load
    from deepcam_jax.recipes.presets import finetune_preset, preset
    from deepcam_jax.recipes.recipe import FinetuneRecipe, Recipe
    from deepcam_jax.runs.sweeping import sweep
    from deepcam_jax.runs.training import finetune, learn

__version__ = "0.1.0"
__all__ = [
    "FinetuneRecipe",
    "InputError",
    "Model",
    "Recipe",
    "apply",
    "evaluate",
    "features",
    "finetune",
    "finetune_preset",
    "learn",
    "load",
    "preset",
    "restore",
    "save",
    "sweep",
    "upscale",
]

# Imported on first use, so that `deepcam --help` does not wait for JAX.
_HOMES = {
    "FinetuneRecipe": "recipes.recipe",
    "Model": "model.parameters",
    "Recipe": "recipes.recipe",
    "apply": "model.forward",
    "evaluate": "evaluation.scores",
    "features": "inference.feature_maps",
    "finetune": "runs.training",
    "finetune_preset": "recipes.presets",
    "learn": "runs.training",
    "load": "model.shipped",
    "preset": "recipes.presets",
    "restore": "inference.upscaling",
    "save": "model.file",
    "sweep": "runs.sweeping",
    "upscale": "inference.upscaling",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
