"""End-to-end training that checks on held-out images and keeps the best weights."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from deepcam_jax._members import Progress, Record, Reports, each_member, if_finite
from deepcam_jax.data.equations import gather_equations
from deepcam_jax.data.scoring import losses, psnrs, score_tiles, squared_error
from deepcam_jax.data.tiles import Sampler, Samples, Tiles
from deepcam_jax.descent import coordinates, loop
from deepcam_jax.descent.losses import LOSSES, Masked, OwnLoss
from deepcam_jax.model.architecture import Architecture
from deepcam_jax.model.convolution import Features
from deepcam_jax.model.forward import predict_tiles
from deepcam_jax.model.parameters import Parameters
from deepcam_jax.recipes.batch import Recipes
from deepcam_jax.recipes.recipe import EitherRecipe, FinetuneRecipe

_WHITENING_SAMPLES = 70_000
_IPAD_RATE = 0.1  # IPAD responses go straight to the output, so they take smaller steps


class Resumed(NamedTuple):
    """Where training was left: the leaves of its last `Progress.state`, and its best scores."""

    arrays: Sequence[np.ndarray]
    step: int
    best_scores: np.ndarray


def rebased(like: Parameters, resumed: Resumed) -> tuple[Parameters, Resumed]:
    """A start and a state from which training goes on without the weights that it began with."""
    structure = jax.tree.structure(like)
    count, arrays = len(jax.tree.leaves(like)), resumed.arrays  # offsets, optimizer, weights, best
    offsets = map(np.zeros_like, arrays[:count])
    start = jax.tree.unflatten(structure, arrays[-2 * count : -count])
    return start, resumed._replace(arrays=[*offsets, *arrays[count:]])


def predict_whole(model: tuple[None, Parameters], inputs: Features) -> Features:
    return predict_tiles(model[1], inputs)


def validation_score(record: Record, recipe: EitherRecipe) -> float:
    """What the weights to keep are chosen by: the loss if it is recorded, or else the PSNR."""
    if isinstance(recipe, FinetuneRecipe) and not recipe.keep_best:
        return record["step"]
    return -record["held_out_loss"] if "held_out_loss" in record else record["held_out_psnr"]


def kept_start(history: Sequence[Record], recipe: EitherRecipe) -> bool:
    """Whether training took steps, and none of them beat the weights that it began with."""
    checks = [record for record in history if "step" in record]
    return len(checks) > 1 and max(checks, key=lambda x: validation_score(x, recipe))["step"] == 0


def train(
    task: loop.Task,
    variables: Any,
    reparams: Any,
    field: int,
    samples: Samples,
    recipes: Recipes[FinetuneRecipe],
    resumed: Resumed | None = None,
) -> Reports:
    """Reports every step. The result is the weights that scored best, the first ones included."""
    recipe, reparams = recipes.shared, jax.device_put(reparams)
    held_out = score_tiles(samples.held_out, field)

    def check(step: int, weights: Any) -> tuple[list[Record], np.ndarray]:
        scored = (None, weights), held_out, task.predictor
        if not samples.held_out.pool.has_truth:  # against noisy targets, a PSNR would mislead
            columns = {"held_out_loss": losses(*scored, squared_error).tolist()}
        else:
            columns = {"held_out_psnr": psnrs(*scored).tolist()}
        if isinstance(task.loss, OwnLoss) or recipe.loss in ("balanced", "relative"):
            columns["held_out_loss"] = losses(*scored, task.loss).tolist()
        rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        what, stage = f"training, by step {step},", {"stage": "descent", "step": step}
        cure = "lower learning_rate" if step else "start from another model"
        cure += ", or check your loss" if isinstance(task.loss, OwnLoss) else ""
        records = [if_finite(stage | row, row, what, cure) for row in rows]
        return records, np.array([validation_score(stage | row, recipe) for row in rows])

    def draw(count: int, block: int) -> Tiles:
        cut = functools.partial(samples.training.draw, count, recipe.tile_size, field, "descent")
        return each_member(lambda seed: cut(seed, block), recipes.column("seed"))

    state = loop.init(task, variables, reparams)
    if resumed:
        state, best = jax.tree.unflatten(jax.tree.structure((state, state.weights)), resumed.arrays)
        first, best_scores = resumed.step, resumed.best_scores
    else:
        first, best, (records, best_scores) = 0, state.weights, check(0, state.weights)
        yield Progress([records])

    rates = loop.learning_rates(recipe.schedule, recipes.column("learning_rate"), recipe.steps)
    rates *= recipe.context_rate if recipe.context > 0 and not recipe.one_sided else 1
    batches = loop.batches(draw, recipe.batch_tiles, first, recipe.steps)
    for step, batch in enumerate(batches, first + 1):
        state = loop.step(task, state, reparams, None, batch, rates[step - 1])
        if step % recipe.check_every and step < recipe.steps:
            yield Progress(step=step)
            continue
        records, scores = check(step, state.weights)
        best = each_member(operator.getitem, (best, state.weights), np.int8(scores > best_scores))
        best_scores = np.maximum(scores, best_scores)
        yield Progress([records], state=(state, best), step=step)
    yield Progress(result=best, step=recipe.steps)


def _whitened(
    start: Parameters, sizes: Architecture, sampler: Sampler, recipes: Recipes[FinetuneRecipe]
) -> coordinates.Reparameterizations:
    def input_gram(index: int, size: int) -> np.ndarray:
        return gather_equations(start.layers[:index], sampler.draw, size, _WHITENING_SAMPLES).gram

    reparams: coordinates.Reparameterizations = ()
    ipad_rate = _IPAD_RATE * recipes.shared.ipad_rate
    for index, layer in enumerate(start.layers):
        whiten = functools.partial(coordinates.whitened_layer, sizes.ipad_atoms[index], ipad_rate)
        gram = input_gram(index, sizes.filter_sizes[index])
        reparams += each_member(whiten, layer, gram, recipes.column("threshold_rate"))
    gram = input_gram(sizes.depth, sizes.synthesis_size)
    return (*reparams, each_member(coordinates.whitened_synthesis, start.synthesis, gram))


def backpropagate(
    start: Parameters,
    architecture: Architecture,
    samples: Samples,
    recipes: Recipes[FinetuneRecipe],
    resumed: Resumed | None = None,
    loss: OwnLoss | None = None,
) -> Reports:
    """Trains every parameter of each member's DeepCAM."""
    recipe = recipes.shared
    if recipe.whiten:
        reparams = _whitened(start, architecture, samples.training, recipes)
    else:
        plain = functools.partial(coordinates.plain, architecture.ipad_atoms, recipe.ipad_rate)
        reparams = each_member(plain, start, recipes.column("threshold_rate"))
    constants, objective = (architecture, recipe.keep_flat), loss or LOSSES[recipe.loss]
    objective = objective if samples.training.pool.has_truth else Masked(objective)
    task = loop.Task(
        coordinates.place, predict_whole, constants, recipe.optimizer, objective, recipe.clip
    )
    offsets, field = coordinates.zero_offsets(reparams), architecture.training_field
    return train(task, offsets, reparams, field, samples, recipes, resumed)
