"""The speed of a training step, beside PyTorch."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import torch

import deepcam_jax
from deepcam_jax._members import member, over_chunks, shared
from deepcam_jax.data.tiles import Tiles
from deepcam_jax.descent import coordinates, loop
from deepcam_jax.descent.end_to_end import predict_whole
from deepcam_jax.model.parameters import Parameters
from experiments import harness
from experiments.benchmarks import timing, torch_peer

_STEPS = 20


def training_step() -> dict[str, Any]:
    """The gradient of the loss on 8 tiles of 32x32, 20 times over."""
    parameters, rng = deepcam_jax.load("paper-x2").parameters, np.random.default_rng(0)
    tiles = Tiles(rng.random((1, 8, 42, 42), np.float32), rng.random((4, 8, 32, 32), np.float32))
    task, parts = loop.Task(coordinates.place, predict_whole), shared(tiles).split(8)
    model, total = (None, jax.device_put(shared(parameters))), jax.jit(loop.mean_gradient)
    weights = [one.requires_grad_() for one in torch_peer.tensors(parameters)]
    batch = [torch_peer.as_tensor(part) for part in tiles]

    def ours() -> Any:
        for _ in range(_STEPS):
            gradient = total(
                list(over_chunks(loop.tile_gradient, model, parts.__getitem__, 8, task=task))
            )
        return member(gradient)

    def theirs(loss: Callable[..., Any]) -> Any:
        for _ in range(_STEPS):
            gradient = torch.autograd.grad(loss(weights, *batch), weights)
        return torch_peer.arrays(list(gradient))

    def check(own: Parameters, first: Parameters) -> None:
        for left, right in zip(jax.tree.leaves(own), jax.tree.leaves(first), strict=True):
            np.testing.assert_allclose(left, right, atol=2e-3 * np.abs(right).max())

    peers = {
        name: functools.partial(theirs, f)
        for name, f in torch_peer.variants(torch_peer.loss, not harness.SMOKE.value).items()
    }
    return {"tiles": 8 * _STEPS, "times": timing.race({"deepcam": ours, **peers}, check)}
