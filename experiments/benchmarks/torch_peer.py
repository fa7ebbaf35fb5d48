"""The same network in PyTorch."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from deepcam_jax.model.parameters import Layer, Parameters


def variants(function: Callable[..., Any], compiled: bool) -> dict[str, Callable[..., Any]]:
    if not compiled:
        return {"PyTorch": function}
    # After eight shapes PyTorch quietly stops compiling. So count afresh, and make that an error.
    torch.compiler.reset()
    whole_graph = torch.compile(function, dynamic=False, fullgraph=True)
    return {"PyTorch": function, "PyTorch, compiled": whole_graph}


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
