"""The weights that a run began from, when a release has since shipped others under their name."""

import hashlib
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from deepcam_jax._files import PathLike
from deepcam_jax.model.file import MODEL_FILE_NAME, read_model
from deepcam_jax.model.levels import Levels, as_steps
from deepcam_jax.model.parameters import Model, array_shapes, from_arrays
from deepcam_jax.model.shipped import MICROSCOPE, load, shipped_names
from deepcam_jax.recipes.recipe import FinetuneRecipe
from deepcam_jax.runs.run_folder import START, read_checkpoint
from deepcam_jax.runs.versions import read_config

# Folders of formats 1 to 3 hold only a fingerprint of their start. These were shipped models'.
_REPLACED = {
    "839ba04a7d17cdf6": "best-x2",
    "aabd20da6c7efdae": "best-x2",
    "5b2e14664b3f8c13": "best-x3",
    "e0127a1aec77625c": "best-x4",
}


class Beginning(NamedTuple):
    model: Model | None
    name: str | None = None  # of the shipped model that it is, or was
    lost: str | None = None  # the fingerprint of weights that are gone; `model` stands in for them


def fingerprint(model: Model) -> str:
    arrays = (np.asarray(x, np.float32).tobytes() for x in jax.tree.leaves(model))
    return hashlib.sha256(b"".join(arrays)).hexdigest()


def _stand_in(runs: list[Path], recipe: FinetuneRecipe) -> Model | None:
    """A model of the sizes that these runs have, with the weights that one of them reached."""
    sizes = recipe.replace(start="identity").architecture
    for run in runs:
        if arrays := read_checkpoint(run).arrays:
            parameters = from_arrays(arrays[-len(array_shapes(sizes)) :], sizes)
            return Model(
                sizes, parameters, steps=as_steps(Levels(), sizes) + recipe.steps_on_planes
            )
    return next((load(run) for run in runs if (run / MODEL_FILE_NAME).is_file()), None)


def beginning(folder: PathLike | None, model: Model | None) -> Beginning:
    """What a run or a sweep in this folder starts from, if it is asked to start from `model`."""
    if model is None or folder is None:
        return Beginning(model)
    asked = fingerprint(model)
    name = next((name for name in shipped_names() if fingerprint(load(name)) == asked), None)
    runs = [
        path.parent
        for path in sorted([*Path(folder).glob("config.json"), *Path(folder).glob("*/config.json")])
    ]
    if not (name and runs):
        return Beginning(model, name)
    config = read_config(runs[0] / "config.json")
    if config.get("start") == name and (runs[0] / START).is_file():
        return Beginning(read_model(runs[0] / START), name)
    weights = config.get("inputs", {}).get("weights")
    if config["format"] > 3 or not weights:
        return Beginning(model, name)
    recipe = FinetuneRecipe.from_dict(config["recipe"])
    was = MICROSCOPE if recipe.measure_noise else _REPLACED.get(weights[:16])
    stand_in = _stand_in(runs, recipe) if was == name else None
    if stand_in is None:
        return Beginning(model, name)
    return Beginning(
        model if stand_in.architecture == model.architecture else stand_in, None, weights
    )
