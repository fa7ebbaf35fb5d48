"""Trains a DeepCAM end to end in PyTorch, with all that our own trainer has.

That is the identity start, flat colours, the root loss, SOAP and the same tiles.

usage: python -m benchmarks.torch_trainer IMAGES RECIPE.json DEADLINE OUT.safetensors

The deadline is in seconds since the epoch, so that starting up counts.
"""

import itertools
import json
import sys
import time
from pathlib import Path
from typing import Any

import torch

import deepcam_jax
from deepcam_jax import FinetuneRecipe, Model
from deepcam_jax._parallel import serial_blas
from deepcam_jax.data.originals import Originals
from deepcam_jax.data.tiles import Sampler
from deepcam_jax.descent.starts import identity_start
from experiments.benchmarks import torch_peer

_B1, _B2, _REFRESH_EVERY, _STEPS_A_DRAW = 0.95, 0.99, 40, 16


class _Soap:
    """`descent/soap.py` for one array."""

    def __init__(self, array: Any) -> None:
        self.mean = torch.zeros(len(array), array[0].numel())
        self.square = torch.zeros_like(self.mean)
        self.covariances = [torch.zeros(n, n) for n in self.mean.shape]
        self.bases = [torch.eye(n) for n in self.mean.shape]

    def direction(self, gradient: Any, count: int) -> Any:
        rows, columns = self.bases
        self.mean.lerp_(gradient, 1 - _B1)
        self.square.lerp_((rows.T @ gradient @ columns) ** 2, 1 - _B2)
        for covariance, side in zip(self.covariances, (gradient, gradient.T), strict=True):
            covariance.addmm_(side, side.T, beta=_B2, alpha=1 - _B2)
        deviation = (self.square / (1 - _B2**count)).sqrt_() + 1e-15
        step = rows @ (rows.T @ self.mean @ columns / deviation) @ columns.T / (1 - _B1**count)
        if count % _REFRESH_EVERY == 0 or count == _REFRESH_EVERY // 8:
            self.bases = [torch.linalg.eigh(x / (x.trace() + 1e-30))[1] for x in self.covariances]
            self.square = (
                (self.bases[0].T @ rows) ** 2 @ self.square @ (columns.T @ self.bases[1]) ** 2
            )
        return step


def _flat(free: list[Any]) -> list[Any]:
    """Channel 0 carries the input, no other sees a constant, and the synthesis restores it."""
    weights = []
    for index, array in enumerate(free):
        is_synthesis = index == len(free) - 1
        if index % 2:
            weights.append(torch.cat([0 * array[:, :1], array[:, 1:].abs()], dim=1))
            continue
        taps, gains = array[:, :1], torch.full((len(array), 1, 1, 1), float(is_synthesis))
        gains[0] = 1
        taps = taps + (gains - taps.sum(dim=(2, 3), keepdim=True)) / taps[0].numel()
        weights.append(torch.cat([taps, array[:, 1:]], dim=1).to(memory_format=torch.channels_last))
    return weights


def train(sampler: Sampler, recipe: FinetuneRecipe, deadline: float) -> Model:
    sizes = recipe.architecture
    free = [one.requires_grad_() for one in torch_peer.tensors(identity_start(sizes, recipe.seed))]
    soaps = [_Soap(one) for one in free[::2]]
    adam = torch.optim.Adam(free[1::2], betas=(_B1, _B2), eps=1e-15, fused=True)
    start = time.time()
    for step in itertools.count():
        if (left := (deadline - time.time()) / (deadline - start)) <= 0:
            break
        if step % _STEPS_A_DRAW == 0:
            shape = _STEPS_A_DRAW * recipe.batch_tiles, recipe.tile_size, sizes.receptive_field
            batches = sampler.draw(*shape, "torch", step).split(_STEPS_A_DRAW)
        tiles = map(torch_peer.as_tensor, batches[step % _STEPS_A_DRAW][:2])
        torch_peer.loss(_flat(free), *tiles).backward()
        rate = recipe.learning_rate * min((step + 1) / 60, 1, left / 0.7)
        adam.param_groups[0]["lr"] = rate * recipe.threshold_rate
        adam.step()
        adam.zero_grad()
        with torch.no_grad():
            for array, soap in zip(free[::2], soaps, strict=True):
                direction = soap.direction(array.grad.reshape(len(array), -1), step + 1)
                array -= rate * direction.reshape(array.shape)
                array.grad = None
    return Model(sizes, torch_peer.arrays(_flat(free)))


def main(images: str, recipe_file: str, deadline: str, out: str) -> None:
    recipe = FinetuneRecipe.from_dict(json.loads(Path(recipe_file).read_bytes()))
    sampler = Sampler(Originals(images).pools(recipe).training, recipe)
    with serial_blas():
        deepcam_jax.save(train(sampler, recipe, float(deadline)), out)


if __name__ == "__main__":
    main(*sys.argv[1:])
