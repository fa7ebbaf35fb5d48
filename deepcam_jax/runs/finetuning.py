"""An end-to-end run: a model and images in, a better model and its run folder out."""

import hashlib
import sys

import jax
import numpy as np
from tqdm import tqdm

from deepcam_jax._files import PathLike
from deepcam_jax._parallel import serial_blas
from deepcam_jax.descent import starts
from deepcam_jax.descent.end_to_end import backpropagate
from deepcam_jax.errors import InputError
from deepcam_jax.model.parameters import Model, check_model
from deepcam_jax.model.shipped import load
from deepcam_jax.recipes.presets import finetune_preset
from deepcam_jax.recipes.provenance import SIZE_KEYS, with_run
from deepcam_jax.recipes.recipe import FinetuneRecipe
from deepcam_jax.runs.run_folder import RunFolder
from deepcam_jax.samples import datasets
from deepcam_jax.samples.context import Context
from deepcam_jax.samples.pool import build_pools


def _starting_model(model: Model | PathLike | None, recipe: FinetuneRecipe) -> Model:
    if recipe.start == "model":
        return model if isinstance(model, Model) else load(model, None if model else recipe.scale)
    if model is not None:
        raise InputError(f"with start={recipe.start} the recipe makes its own model; give none")
    make = starts.identity_start if recipe.start == "identity" else starts.random_start
    return Model(recipe.architecture, make(recipe.architecture, recipe.seed))


def _fingerprint(model: Model) -> str:
    arrays = (np.asarray(x, np.float32).tobytes() for x in jax.tree.leaves(model.parameters))
    return hashlib.sha256(b"".join(arrays)).hexdigest()


def finetune(
    model: Model | PathLike | None,
    images: datasets.Images,
    recipe: FinetuneRecipe | str = "adapt",
    *,
    out: PathLike | None = None,
    progress: bool = False,
) -> Model:
    """Trains a model end to end, and returns the version that scored best on held-out images.

    Args:
        model: a model, or anything that `load` takes. None if the recipe starts from scratch.
        images: a folder, a data set's name, or any iterable of arrays or paths. It is read once.
        recipe: a recipe, or the name of a preset. The model's sizes replace the recipe's.
        out: a run folder, saved to at each check. An unfinished run there is resumed.
        progress: show a bar on standard error.
    """
    recipe = finetune_preset(recipe) if isinstance(recipe, str) else recipe
    if not isinstance(recipe, FinetuneRecipe):
        raise InputError("`finetune` takes a FinetuneRecipe or the name of a fine-tuning preset")
    start = _starting_model(model, recipe)
    check_model(start)
    architecture = start.architecture
    if recipe.start == "model":
        recipe = recipe.replace(**{key: getattr(architecture, key) for key in SIZE_KEYS})
    if recipe.keep_flat and not all(architecture.ipad_atoms):
        raise InputError("a model with no IPAD atoms cannot be kept flat; set keep_flat=false")
    folder = RunFolder(out, "finetune", recipe)
    least_side = min(architecture.receptive_field, 11) * recipe.scale
    pools = build_pools(datasets.training_images(images), recipe, least_side)

    with serial_blas(), folder.opened(images=pools.fingerprint, weights=_fingerprint(start)):
        if finished := folder.finished_model():
            return finished
        context = Context(recipe, pools)
        seconds = 1 if sys.stderr.isatty() else 30  # a log file keeps every update
        with tqdm(
            total=recipe.steps,
            disable=not progress,
            leave=False,
            mininterval=seconds,
            maxinterval=seconds,
        ) as bar:

            def show(step: int) -> None:
                bar.set_postfix_str(
                    f"held out {context.history[-1]['held_out_psnr']:.2f} dB", False
                )
                bar.update(step - bar.n)

            parameters = backpropagate(context, start.parameters, architecture, folder, show)
        score = max(record["held_out_psnr"] for record in context.history)
        provenance = with_run(start.provenance, recipe, datasets.describe(images), score)
        tuned = Model(architecture, parameters, provenance)
        folder.finish(tuned, context.history)
        return tuned
