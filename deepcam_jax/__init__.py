"""Deep convolutional analysis dictionary models (DeepCAM) for restoring images, in JAX.

The names here, in `deepcam_jax.analysis` and in `deepcam_jax.baselines` are the public interface.
Every other module is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from deepcam_jax.errors import InputError as InputError

__version__ = "0.1.0"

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

if TYPE_CHECKING:
    from deepcam_jax.evaluation.scores import evaluate as evaluate
    from deepcam_jax.inference.feature_maps import features as features
    from deepcam_jax.inference.upscaling import restore as restore
    from deepcam_jax.inference.upscaling import upscale as upscale
    from deepcam_jax.model.file import save as save
    from deepcam_jax.model.forward import apply as apply
    from deepcam_jax.model.parameters import Model as Model
    from deepcam_jax.model.shipped import load as load
    from deepcam_jax.recipes.presets import finetune_preset as finetune_preset
    from deepcam_jax.recipes.presets import preset as preset
    from deepcam_jax.recipes.recipe import FinetuneRecipe as FinetuneRecipe
    from deepcam_jax.recipes.recipe import Recipe as Recipe
    from deepcam_jax.runs.sweeping import sweep as sweep
    from deepcam_jax.runs.training import finetune as finetune
    from deepcam_jax.runs.training import learn as learn
else:  # a type checker would take a computed `__all__` for an empty one
    __all__ = sorted([*_HOMES, "InputError"])


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*_HOMES, "InputError", "__version__"]
