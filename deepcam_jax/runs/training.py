"""A layer-wise run from end to end: images in, a model and its run folder out."""

import logging
import sys
import time
from collections.abc import Callable

import jax
from tqdm import tqdm

from deepcam_jax._files import PathLike
from deepcam_jax._parallel import serial_blas
from deepcam_jax.errors import InputError
from deepcam_jax.layerwise.algorithm import learn_layerwise
from deepcam_jax.model.parameters import Layer, Model
from deepcam_jax.recipes.presets import preset
from deepcam_jax.recipes.provenance import with_run
from deepcam_jax.recipes.recipe import Recipe
from deepcam_jax.runs.lanes import Lane
from deepcam_jax.runs.run_folder import RunFolder
from deepcam_jax.samples import datasets
from deepcam_jax.samples.context import Context
from deepcam_jax.samples.pool import Pools, build_pools

_LOG = logging.getLogger(__name__)


def load_pools(images: datasets.Images, recipe: Recipe) -> Pools:
    return build_pools(datasets.training_images(images), recipe, recipe.least_image_side)


def run_layerwise(
    recipe: Recipe,
    pools: Pools,
    images_name: str,
    folder: RunFolder,
    lane: Lane,
    announce: Callable[[str], object] = lambda stage: None,
) -> Model:
    """Learns in `folder`, from wherever it was left. Sweeps run this for each member."""
    with folder.opened(images=pools.fingerprint):
        if model := folder.finished_model():
            return model
        arrays, history = folder.checkpoint()
        parameters = learn_layerwise(
            Context(recipe, pools, lane, history, announce),
            done=list(map(Layer, arrays[::2], arrays[1::2])),
            on_layer=lambda layers: folder.save_checkpoint(jax.tree.leaves(layers), history),
        )
        provenance = with_run((), recipe, images_name, history[-1]["held_out_psnr"])
        model = Model(recipe.architecture, parameters, provenance)
        folder.finish(model, history)
        return model


def learn(
    images: datasets.Images,
    recipe: Recipe | str = "paper",
    *,
    out: PathLike | None = None,
    progress: bool = False,
) -> Model:
    """Learns a model one layer at a time.

    Args:
        images: a folder, a data set's name, or any iterable of arrays or paths. It is read once.
        recipe: a recipe, or the name of a preset.
        out: a run folder, saved to after each layer. An unfinished run there is resumed.
        progress: show each stage on standard error.
    """
    recipe = preset(recipe) if isinstance(recipe, str) else recipe
    if not isinstance(recipe, Recipe):
        raise InputError(
            "`learn` takes a Recipe or a preset's name; `finetune` takes the other kind"
        )
    folder, architecture = RunFolder(out, "train", recipe), recipe.architecture
    for layer in range(architecture.depth):
        # Only advice: the paper's own [9, 25, 64] falls short of it.
        if architecture.cad_atoms(layer) < (advised := architecture.least_cad_atoms(layer)):
            _LOG.info(
                "layer %d has fewer than the %d CAD atoms that the paper advises",
                layer + 1,
                advised,
            )
    start = time.monotonic()

    def announce(stage: str) -> None:
        if progress:
            print(f"[{tqdm.format_interval(time.monotonic() - start)}] {stage}", file=sys.stderr)

    pools = load_pools(images, recipe)
    with serial_blas():
        return run_layerwise(recipe, pools, datasets.describe(images), folder, Lane(), announce)
