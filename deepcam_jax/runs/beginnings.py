"""The weights that a run began from, which a later release may no longer ship under their name."""

import hashlib
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from deepcam_jax._files import PathLike
from deepcam_jax.model.file import MODEL_FILE_NAME, read_model
from deepcam_jax.model.parameters import Model, array_shapes, from_arrays
from deepcam_jax.model.preprocessing import channel_steps
from deepcam_jax.model.shipped import load, shipped_names
from deepcam_jax.recipes.recipe import FinetuneRecipe
from deepcam_jax.runs.run_folder import START, read_checkpoint, stored_config


class Beginning(NamedTuple):
    model: Model | None = None
    name: str | None = None  # of the shipped model that it is, or was
    lost: str | None = None  # the fingerprint of weights that are gone; `model` stands in for them


def fingerprint(model: Model) -> str:
    arrays = (np.asarray(x, np.float32).tobytes() for x in jax.tree.leaves(model))
    return hashlib.sha256(b"".join(arrays)).hexdigest()


def _latest_weights(run: Path) -> Model | None:
    if not (arrays := read_checkpoint(run).arrays):
        return load(run) if (run / MODEL_FILE_NAME).is_file() else None
    recipe = FinetuneRecipe.from_dict(stored_config(run)["recipe"])
    sizes = recipe.replace(start="identity").architecture
    steps = (
        channel_steps(sizes.scale, sizes.channels, sizes.output_channels) + recipe.steps_on_planes
    )
    return Model(sizes, from_arrays(arrays[-len(array_shapes(sizes)) :], sizes), steps=steps)


def beginning(folder: PathLike | None, model: Model) -> Beginning:
    """What a run or a sweep in this folder starts from, if it is asked to start from `model`."""
    if folder is None:
        return Beginning(model)
    asked = fingerprint(model)
    name = next((name for name in shipped_names() if fingerprint(load(name)) == asked), None)
    runs = [
        run
        for run in [Path(folder), *sorted(Path(folder).glob("*/"))]
        if stored_config(run).get("inputs")
    ]
    if not (name and runs and stored_config(runs[0]).get("start") == name):
        return Beginning(model, name)
    if (runs[0] / START).is_file():
        return Beginning(read_model(runs[0] / START), name)
    if not (stand_in := next(filter(None, map(_latest_weights, runs)), None)):
        return Beginning(model, name)
    lost = stored_config(runs[0])["inputs"]["weights"]
    return Beginning(model if stand_in.architecture == model.architecture else stand_in, name, lost)
