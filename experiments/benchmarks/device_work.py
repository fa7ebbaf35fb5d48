"""What a run would ask of an accelerator, measured by taking its code paths on the CPU."""

import os
import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax

import deepcam_jax
from deepcam_jax import _members
from deepcam_jax.data import equations
from deepcam_jax.data.originals import Originals
from deepcam_jax.data.tiles import Sampler, Tiles
from deepcam_jax.descent import loop
from experiments import harness

_AS_ACCELERATOR = mock.patch.dict(os.environ, DEEPCAM_AS_ACCELERATOR="1")


@_AS_ACCELERATOR
def transfers() -> dict[str, float]:
    """The megabytes that `paper` fetches: all that compiled calls return, but for partial sums."""
    compiled, add_up, sizes = _members._compiled, equations.normal_equations, []

    def counted(arguments: Any, **static: Any) -> Any:
        result = compiled(arguments, **static)
        if static["function"] is not equations.feature_sums:  # `normal_equations` adds those up
            sizes.append(sum(leaf.nbytes for leaf in jax.tree.leaves(result)))
        return result

    def added_up(chunks: Iterator[equations.LaggedSums]) -> equations.NormalEquations:
        """Every chunk has the same shape, and one is enough to learn the sizes."""
        return add_up([next(chunks)])

    with (
        mock.patch.object(_members, "_compiled", counted),
        mock.patch.object(equations, "normal_equations", added_up),
    ):
        deepcam_jax.learn(harness.images("T91"), harness.recipe("paper"))
    return {"megabytes": sum(sizes) / 1e6}


@_AS_ACCELERATOR
def overlap() -> dict[str, float]:
    """Milliseconds a step of `microscope`, with a wait standing in for the device."""
    recipe = deepcam_jax.finetune_preset("microscope")
    sampler = Sampler(Originals(harness.images("T91")).pools(recipe).training, recipe)
    steps, field = 10 if harness.SMOKE.value else 150, recipe.architecture.training_field

    def draw(count: int, block: int) -> Tiles:
        return sampler.draw(count, recipe.tile_size, field, block)

    def milliseconds(wait: float) -> float:
        start = time.perf_counter()
        for _ in loop.batches(draw, recipe.batch_tiles, 0, steps):
            time.sleep(wait / 1000)
        return 1000 * (time.perf_counter() - start) / steps

    drawing = milliseconds(0)
    return {"drawing": drawing, "wait": 1.5 * drawing, "both": milliseconds(1.5 * drawing)}
