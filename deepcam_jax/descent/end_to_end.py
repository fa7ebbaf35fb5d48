"""End-to-end training that checks on held-out images and keeps the best weights."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from deepcam_jax.descent import coordinates
from deepcam_jax.descent import loop as descent
from deepcam_jax.model.architecture import Architecture
from deepcam_jax.model.convolution import Features
from deepcam_jax.model.forward import predict
from deepcam_jax.model.parameters import Parameters
from deepcam_jax.recipes.recipe import FinetuneRecipe
from deepcam_jax.runs.run_folder import RunFolder
from deepcam_jax.samples.context import Context, DivergedError
from deepcam_jax.samples.equations import gather_equations

_WHITENING_SAMPLES = 70_000
_IPAD_RATE = 0.1  # IPAD responses go straight to the output, so they take smaller steps


def predict_whole(model: tuple[None, Parameters], inputs: Features) -> Features:
    return predict(model[1], inputs)


def _whitened_frames(
    context: Context[FinetuneRecipe], start: Parameters, architecture: Architecture
) -> coordinates.Frames:
    def gram(index: int, size: int) -> np.ndarray:
        equations = gather_equations(context, start.layers[:index], size, _WHITENING_SAMPLES)
        return equations.gram.reshape(equations.cross[0].size, -1)

    frames: coordinates.Frames = ()
    for index, layer in enumerate(start.layers):
        inputs, ipad = gram(index, layer.atoms.shape[1]), architecture.ipad_atoms[index]
        frames += coordinates.whitened_layer_frames(
            layer, inputs, ipad, _IPAD_RATE, context.recipe.threshold_rate
        )
    inputs = gram(architecture.depth, architecture.synthesis_size)
    return (*frames, coordinates.whitened_synthesis_frame(start.synthesis, inputs))


def train(
    context: Context[FinetuneRecipe],
    task: descent.Task,
    variables: Any,
    frames: Any,
    field: int,
    folder: RunFolder,
    on_step: Callable[[int], object] = lambda step: None,
) -> Any:
    """The weights that scored best, the starting ones included. Resumes from `folder`."""
    recipe, lane, history = context.recipe, context.lane, context.history
    frames = jax.device_put(frames)
    state = descent.start_descent(variables, frames, task=task)
    best = state.weights

    def check(step: int) -> bool:
        """Records the score, and says whether it is the best so far."""
        score = context.psnr((None, state.weights), field, task.predictor)
        if math.isnan(score):
            raise DivergedError(f"training gave NaN by step {step}; lower learning_rate")
        is_best = all(score > earlier["held_out_psnr"] for earlier in history)
        context.record("descent", step=step, held_out_psnr=score)
        return is_best

    saved = folder.checkpoint()
    if saved.history:
        state, best = jax.tree.unflatten(jax.tree.structure((state, best)), saved.arrays)
        history.extend(saved.history)
    else:
        check(0)

    def draw(count: int, block: int) -> Any:
        return context.training.draw(count, recipe.tile_size, field, "descent", recipe.seed, block)

    first = history[-1]["step"]
    rates = descent.learning_rates(recipe.schedule, recipe.learning_rate, recipe.steps)
    batches = descent.batches(lane, draw, recipe.batch_tiles, first, recipe.steps)
    for step, batch in enumerate(batches, first + 1):
        state = descent.step(lane, task, state, frames, None, batch, rates[step - 1])
        if step % recipe.check_every == 0 or step == recipe.steps:
            best = state.weights if check(step) else best
            folder.save_checkpoint(jax.tree.leaves((state, best)), history)
        on_step(step)
    return jax.device_get(best)


def backpropagate(
    context: Context[FinetuneRecipe],
    start: Parameters,
    architecture: Architecture,
    folder: RunFolder,
    on_step: Callable[[int], object],
) -> Parameters:
    """Trains every parameter of a DeepCAM."""
    recipe = context.recipe
    if recipe.whiten:
        frames = _whitened_frames(context, start, architecture)
    else:
        frames = coordinates.plain_frames(start, recipe.threshold_rate)
    flat_ipad = architecture.ipad_atoms if recipe.keep_flat else None
    task = descent.Task(
        coordinates.place, predict_whole, (flat_ipad,), recipe.optimizer, recipe.loss
    )
    offsets = tuple(np.zeros_like(frame.origin) for frame in frames)
    return train(context, task, offsets, frames, architecture.receptive_field, folder, on_step)
