"""Flat stays flat: the constraints under which f(x + c) = f(x) + c for every constant c.

A constant added to the input adds a constant to each channel, in proportion to the channel's gain.
That holds through a layer if its IPAD atoms have no threshold and its CAD atoms have no gain.
The synthesis then needs a gain of one at every sub-pixel.

Only operators are used, so that NumPy arrays stay on the host and JAX arrays can be traced.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from deepcam_jax.model.parameters import Layer, Parameters, Tensor


def _gains(atoms: Tensor, input_gains: Tensor) -> Any:
    return (atoms * input_gains).sum(axis=(1, 2, 3))


def with_gain(atoms: Tensor, input_gains: Tensor, gain: float, rows: Any = True) -> Any:
    """The nearest atoms that answer a unit constant with `gain`. `rows` masks which to move."""
    energy = atoms.shape[1] * atoms.shape[2] * (input_gains**2).sum()
    excess = rows * (_gains(atoms, input_gains) - gain) / (energy + (energy == 0))
    return atoms - excess[:, None, None, None] * input_gains


def channel_gains(layers: Sequence[Layer], ipad_atoms: Sequence[int]) -> Any:
    """How each output channel of flat layers answers a unit constant at the model's input."""
    gains = np.ones(1, np.float32)
    for layer, ipad in zip(layers, ipad_atoms, strict=False):
        gains = _gains(layer.atoms, gains) * (np.arange(len(layer.atoms)) < ipad)
    return gains


def make_flat(parameters: Parameters, ipad_atoms: Sequence[int]) -> Parameters:
    """Projects each dictionary in turn onto its constraint. Differentiable, and idempotent."""
    layers, gains = [], np.ones(1, np.float32)
    for (atoms, thresholds), ipad in zip(parameters.layers, ipad_atoms, strict=True):
        is_cad = np.arange(len(atoms)) >= ipad
        layers.append(Layer(with_gain(atoms, gains, 0, is_cad), thresholds * is_cad))
        gains = _gains(atoms, gains) * ~is_cad
    return Parameters(tuple(layers), with_gain(parameters.synthesis, gains, 1))
