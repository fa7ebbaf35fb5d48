"""The network's own speed: upscaling, and a training step."""

import functools
from collections.abc import Callable
from typing import Any

import harness
import jax
import numpy as np
import onnxruntime
import torch

import deepcam_jax
from benchmarks import timing, torch_peer
from deepcam_jax._members import member, over_chunks, shared
from deepcam_jax.descent import coordinates, loop
from deepcam_jax.descent.end_to_end import predict_whole
from deepcam_jax.export.onnx_graph import to_onnx
from deepcam_jax.model.parameters import Parameters
from deepcam_jax.samples.tiles import Tiles

_MARGIN = 5  # of paper-x2
_STEPS = 20


def _in_bands(
    enlarge: Callable[[np.ndarray], np.ndarray], luma: np.ndarray, rows: int
) -> np.ndarray:
    """Runs a peer on bands that fit its cache better than the whole image does."""
    bands = []
    for top in range(0, len(luma), rows):
        first = max(top - _MARGIN, 0)
        bands.append(enlarge(luma[first : top + rows + _MARGIN])[2 * (top - first) :][: 2 * rows])
    return np.concatenate(bands)


def _torch_variants(function: Callable[..., Any]) -> dict[str, Callable[..., Any]]:
    compiled = (
        {} if harness.SMOKE.value else {"PyTorch, compiled": torch.compile(function, dynamic=False)}
    )
    return {"PyTorch": function, **compiled}


def upscaling() -> dict[str, Any]:
    model = deepcam_jax.load("paper-x2")
    luma = np.random.default_rng(0).random(
        (90, 96) if harness.SMOKE.value else (540, 960), np.float32
    )
    session, weights = (
        onnxruntime.InferenceSession(to_onnx(model)),
        torch_peer.tensors(model.parameters),
    )

    def with_torch(predict: Callable[..., Any], image: np.ndarray) -> np.ndarray:
        with torch.inference_mode():
            padded = torch_peer.as_tensor(np.pad(image, _MARGIN, "symmetric")[None, None])
            return torch.pixel_shuffle(predict(weights, padded), 2)[0, 0].numpy()

    peers = {"onnxruntime": lambda image: session.run(None, {"luma": image[None, None]})[0][0, 0]}
    for name, predict in _torch_variants(torch_peer.predict).items():
        peers[name] = functools.partial(with_torch, predict)
    contenders = {"deepcam": lambda: deepcam_jax.upscale(luma, model)}
    for name, enlarge in peers.items():
        contenders[name] = functools.partial(enlarge, luma)
        contenders[f"{name}, in bands"] = functools.partial(_in_bands, enlarge, luma, 45)
    times = timing.race(contenders, functools.partial(np.testing.assert_allclose, atol=1e-4))
    weights_a_pixel = model.parameter_count - sum(model.architecture.widths)
    return {"gflop": 2 * weights_a_pixel * luma.size / 1e9, "times": times}


def scaling() -> dict[str, Any]:
    """Upscaling at one and at ten times the pixels."""
    model, rng = deepcam_jax.load("paper-x2"), np.random.default_rng(0)
    shapes = ((54, 96), (171, 303)) if harness.SMOKE.value else ((540, 960), (1080, 4800))
    lumas = {f"{w}x{h}": rng.random((h, w), np.float32) for h, w in shapes}
    contenders = {
        name: functools.partial(deepcam_jax.upscale, x, model) for name, x in lumas.items()
    }
    return timing.race(contenders)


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
        name: functools.partial(theirs, f) for name, f in _torch_variants(torch_peer.loss).items()
    }
    return {"tiles": 8 * _STEPS, "times": timing.race({"deepcam": ours, **peers}, check)}
