"""End-to-end training that checks on held-out images and keeps the best weights."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from deepcam_jax._members import each_member
from deepcam_jax._progress import Progress, Records, if_finite
from deepcam_jax.data.equations import gather_equations
from deepcam_jax.data.scoring import psnrs, score_tiles
from deepcam_jax.data.tiles import Sampler, Samples, Tiles
from deepcam_jax.descent import coordinates, loop
from deepcam_jax.model.architecture import Architecture
from deepcam_jax.model.convolution import Features
from deepcam_jax.model.forward import predict
from deepcam_jax.model.parameters import Parameters
from deepcam_jax.recipes.batch import Recipes
from deepcam_jax.recipes.recipe import FinetuneRecipe

_WHITENING_SAMPLES = 70_000
_IPAD_RATE = 0.1  # IPAD responses go straight to the output, so they take smaller steps


class Resumed(NamedTuple):
    """Where training was left: the leaves of its last `Progress.state`, and its best scores."""

    arrays: Sequence[np.ndarray]
    step: int
    best_scores: np.ndarray


def predict_whole(model: tuple[None, Parameters], inputs: Features) -> Features:
    return predict(model[1], inputs)


def _records(step: int, scores: np.ndarray) -> Records:
    cure = "lower learning_rate" if step else "start from another model"
    return [
        if_finite(
            {"stage": "descent", "step": step, "held_out_psnr": score},
            score,
            f"training, by step {step},",
            cure,
        )
        for score in scores.tolist()
    ]


def train(
    task: loop.Task,
    variables: Any,
    frames: Any,
    field: int,
    samples: Samples,
    recipes: Recipes[FinetuneRecipe],
    resumed: Resumed | None = None,
) -> Iterator[Progress]:
    """Reports every step. The result is the weights that scored best, the first ones included."""
    recipe, frames = recipes.shared, jax.device_put(frames)
    held_out = score_tiles(samples.held_out, field)

    def score(weights: Any) -> np.ndarray:
        return psnrs((None, weights), held_out, task.predictor)

    def draw(count: int, block: int) -> Tiles:
        cut = functools.partial(samples.training.draw, count, recipe.tile_size, field, "descent")
        return each_member(lambda seed: cut(seed, block), recipes.column("seed"))

    state = loop.init(task, variables, frames)
    if resumed:
        state, best = jax.tree.unflatten(jax.tree.structure((state, state.weights)), resumed.arrays)
        first, best_scores = resumed.step, resumed.best_scores
    else:
        first, best, best_scores = 0, state.weights, score(state.weights)
        yield Progress([_records(0, best_scores)])

    rates = loop.learning_rates(recipe.schedule, recipes.column("learning_rate"), recipe.steps)
    batches = loop.batches(draw, recipe.batch_tiles, first, recipe.steps)
    for step, batch in enumerate(batches, first + 1):
        state = loop.step(task, state, frames, None, batch, rates[step - 1])
        if step % recipe.check_every and step < recipe.steps:
            yield Progress(step=step)
            continue
        scores = score(state.weights)
        best = each_member(_choose, scores > best_scores, state.weights, best)
        best_scores = np.maximum(scores, best_scores)
        yield Progress([_records(step, scores)], state=(state, best), step=step)
    yield Progress(result=best, step=recipe.steps)


def _choose(is_better: bool, new: Any, old: Any) -> Any:
    return new if is_better else old


def _whitened_frames(
    start: Parameters,
    architecture: Architecture,
    sampler: Sampler,
    recipe: FinetuneRecipe,
    threshold_rates: np.ndarray,
) -> coordinates.Frames:
    def input_gram(index: int, size: int) -> np.ndarray:
        return gather_equations(start.layers[:index], sampler.draw, size, _WHITENING_SAMPLES).gram

    frames: coordinates.Frames = ()
    ipad_rate = _IPAD_RATE * recipe.ipad_rate
    for index, (layer, size) in enumerate(
        zip(start.layers, architecture.filter_sizes, strict=True)
    ):
        ipad = architecture.ipad_atoms[index]
        whiten = functools.partial(coordinates.whitened_layer_frames, ipad, ipad_rate)
        frames += each_member(whiten, layer, input_gram(index, size), threshold_rates)
    gram = input_gram(architecture.depth, architecture.synthesis_size)
    return (*frames, each_member(coordinates.whitened_synthesis_frame, start.synthesis, gram))


def backpropagate(
    start: Parameters,
    architecture: Architecture,
    samples: Samples,
    recipes: Recipes[FinetuneRecipe],
    resumed: Resumed | None = None,
) -> Iterator[Progress]:
    """Trains every parameter of each member's DeepCAM."""
    recipe, threshold_rates = recipes.shared, recipes.column("threshold_rate")
    if recipe.whiten:
        frames = _whitened_frames(start, architecture, samples.training, recipe, threshold_rates)
    else:
        plain = functools.partial(
            coordinates.plain_frames, architecture.ipad_atoms, recipe.ipad_rate
        )
        frames = each_member(plain, start, threshold_rates)
    flat = architecture if recipe.keep_flat else None
    task = loop.Task(coordinates.place, predict_whole, (flat,), recipe.optimizer, recipe.loss)
    offsets, field = coordinates.zero_offsets(frames), architecture.receptive_field
    return train(task, offsets, frames, field, samples, recipes, resumed)
