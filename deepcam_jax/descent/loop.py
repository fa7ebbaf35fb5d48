"""The one gradient-descent loop: for fine-tuning, for fitted CADs and for the baselines."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from numpy.typing import ArrayLike

from deepcam_jax._members import over_chunks, over_members
from deepcam_jax._parallel import on_cpu, prefetched
from deepcam_jax.data.scoring import Loss, Predictor, tile_loss
from deepcam_jax.data.tiles import Tiles
from deepcam_jax.descent import losses, soap

BlockDraw = Callable[[int, int], Tiles]
OPTIMIZERS = {"soap": soap.scale_by_soap(), "adam": optax.scale_by_adam()}
_WARM_UP_STEPS = 60
_TILES_A_DRAW = 64


@dataclasses.dataclass(frozen=True)
class Task:
    """What is trained. It is a static argument, so equal tasks share their compiled steps."""

    place: Callable[..., Any]  # `place(variables, reparams, *constants)` gives the weights
    predictor: Predictor  # `predictor((fixed, weights), inputs)` gives the outputs
    constants: tuple[Any, ...] = ()  # hashable arguments of `place`
    optimizer: str = "soap"  # or "adam"
    loss: Loss = losses.root_error  # of the outputs and their targets
    clip: float = 0  # the longest that the gradient of one tile may be, or 0 for no limit


class State(NamedTuple):
    variables: Any
    optimizer: optax.OptState
    weights: Any


def learning_rates(schedule: str, peaks: ArrayLike, steps: int) -> np.ndarray:
    """[steps, members]. "linear" warms up, holds and falls; "staircase" drops at each fifth."""
    step = np.arange(steps)
    shapes = {
        "constant": np.ones(steps),
        "staircase": 0.1 ** (5 * step // steps),
        "linear": np.minimum(np.minimum((step + 1) / _WARM_UP_STEPS, 1), (1 - step / steps) / 0.7),
    }
    with np.errstate(over="ignore"):  # the next check reports an infinite rate
        return np.multiply.outer(shapes[schedule], peaks).astype(np.float32)


def _start(variables: Any, reparams: Any, *, task: Task) -> State:
    weights = task.place(variables, reparams, *task.constants)
    return State(variables, OPTIMIZERS[task.optimizer].init(variables), weights)


def tile_gradient(model: tuple[Any, Any], tiles: Tiles, *, task: Task) -> Any:
    fixed, weights = model

    def gradient(tiles: Tiles) -> Any:
        return jax.grad(
            lambda x: tile_loss((fixed, x), tiles, predictor=task.predictor, loss=task.loss)
        )(weights)

    def clipped(tile: Tiles) -> Any:
        whole = gradient(jax.tree.map(lambda array: array[:, None], tile))
        return optax.clip_by_global_norm(task.clip).update(whole, optax.EmptyState())[0]

    if not task.clip:
        return gradient(tiles)
    if tiles.targets.shape[1] == 1:  # as on a CPU, where a batch axis would slow the products
        return clipped(jax.tree.map(lambda array: array[:, 0], tiles))
    return jax.tree.map(lambda each: each.mean(axis=0), jax.vmap(clipped, 1)(tiles))


def mean_gradient(gradients: list[Any]) -> Any:
    return jax.tree.map(lambda *parts: sum(parts) / len(parts), *gradients)


def _update(
    state: State, reparams: Any, gradients: list[Any], rate: jax.Array, *, task: Task
) -> State:
    def place(variables: Any) -> Any:
        return task.place(variables, reparams, *task.constants)

    (gradient,) = jax.vjp(place, state.variables)[1](mean_gradient(gradients))
    direction, optimizer = OPTIMIZERS[task.optimizer].update(gradient, state.optimizer)
    variables = jax.tree.map(lambda value, step: value - rate * step, state.variables, direction)
    return State(variables, optimizer, place(variables))


def _whole_step(
    state: State, reparams: Any, fixed: Any, tiles: Tiles, rate: jax.Array, *, task: Task
) -> State:
    gradient = tile_gradient((fixed, state.weights), tiles, task=task)
    return _update(state, reparams, [gradient], rate, task=task)


def init(task: Task, variables: Any, reparams: Any) -> State:
    """Here and in `step`, every array has a leading axis of members."""
    return over_members(_start, variables, reparams, task=task)


def step(
    task: Task, state: State, reparams: Any, fixed: Any, batch: list[Tiles], rates: np.ndarray
) -> State:
    """One step on a batch, given as a list of equal parts. An accelerator gets one call."""
    if not on_cpu():
        (tiles,) = batch
        return over_members(_whole_step, state, reparams, fixed, tiles, rates, task=task)
    model = (fixed, state.weights)
    gradients = over_chunks(tile_gradient, model, batch.__getitem__, len(batch), task=task)
    return over_members(_update, state, reparams, list(gradients), rates, task=task)


def batches(
    draw: BlockDraw, batch_tiles: int, first: int, last: int, tiles_a_call: int = 1
) -> Iterator[list[Tiles]]:
    """The batches of steps `first` to `last`, drawn in blocks by `draw(count, block)`."""
    steps_a_block = max(_TILES_A_DRAW // batch_tiles, 1)
    parts = batch_tiles // math.gcd(batch_tiles, tiles_a_call) if on_cpu() else 1

    def parts_of(block: int) -> list[Tiles]:
        return draw(steps_a_block * batch_tiles, block).split(steps_a_block * parts)

    blocks = range(first // steps_a_block, -(-last // steps_a_block))
    for block, drawn in zip(blocks, prefetched(parts_of, blocks), strict=True):
        start = block * steps_a_block
        for place in range(max(first - start, 0), min(last - start, steps_a_block)):
            yield drawn[place * parts : (place + 1) * parts]
