"""The same network in PyTorch. Run as a program, it trains one from a random start."""

import math
import sys
import time
from collections.abc import Callable
from typing import Any

import harness
import numpy as np
import torch

from deepcam_jax import Recipe
from deepcam_jax._members import shared
from deepcam_jax.descent.starts import random_start
from deepcam_jax.model.parameters import Layer, Parameters
from deepcam_jax.samples.corpus import load_pools
from deepcam_jax.samples.scoring import psnrs, score_tiles
from deepcam_jax.samples.tiles import Samples


def variants(function: Callable[..., Any]) -> dict[str, Callable[..., Any]]:
    if harness.SMOKE.value:
        return {"PyTorch": function}
    return {"PyTorch": function, "PyTorch, compiled": torch.compile(function, dynamic=False)}


def as_tensor(maps: Any) -> Any:
    """From [channels, batch, height, width], to channels last."""
    return torch.tensor(np.swapaxes(maps, 0, 1)).contiguous(memory_format=torch.channels_last)


def tensors(parameters: Parameters) -> list[Any]:
    """Filters and thresholds in turn, and then the synthesis."""
    arrays = [*(array for layer in parameters.layers for array in layer), parameters.synthesis]
    return [
        torch.tensor(x).permute(0, 3, 1, 2) if x.ndim == 4 else torch.tensor(x).reshape(1, -1, 1, 1)
        for x in map(np.asarray, arrays)
    ]


def arrays(weights: list[Any]) -> Parameters:
    """The inverse of `tensors`."""
    *analysis, synthesis = (x.detach().permute(0, 2, 3, 1).numpy() for x in weights)
    return Parameters(tuple(map(Layer, analysis[::2], map(np.ravel, analysis[1::2]))), synthesis)


def predict(weights: list[Any], features: Any) -> Any:
    for filters, thresholds in zip(weights[:-1:2], weights[1::2], strict=True):
        responses = torch.nn.functional.conv2d(features, filters)
        # PyTorch differentiates this much faster than a clamp between tensors.
        features = torch.relu(responses - thresholds) - torch.relu(-thresholds - responses)
    return torch.nn.functional.conv2d(features, weights[-1])


def loss(weights: list[Any], inputs: Any, targets: Any) -> Any:
    """The root loss that fine-tuning uses, which trains faster than the squared one."""
    return (((predict(weights, inputs) - targets) ** 2).mean(dim=(1, 2, 3)) + 1e-6).sqrt().mean()


def train(samples: Samples, budget: float) -> float:
    """Adam from 2e-3 on a cosine schedule, for `budget` seconds. Returns the held-out PSNR."""
    sizes = Recipe().architecture
    weights = [one.requires_grad_() for one in tensors(random_start(sizes, 0))]
    optimizer = torch.optim.Adam(weights, fused=True)
    start, step = time.perf_counter(), 0
    while (share := (time.perf_counter() - start) / budget) < 1:
        optimizer.param_groups[0]["lr"] = 1e-3 * (1 + math.cos(math.pi * share))
        optimizer.zero_grad()
        tiles = samples.training.draw(8, 32, sizes.receptive_field, "torch", step)
        loss(weights, *map(as_tensor, tiles)).backward()
        optimizer.step()
        with torch.no_grad():
            for thresholds in weights[1::2]:
                thresholds.clamp_(min=0)
        step += 1
    held_out = score_tiles(samples.held_out, sizes.receptive_field)
    return float(psnrs(shared(arrays(weights)), held_out)[0])


if __name__ == "__main__":
    print(train(Samples.of(load_pools(sys.argv[1], Recipe()), Recipe()), float(sys.argv[2])))
