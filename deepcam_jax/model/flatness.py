"""Flat stays flat: the constraints under which f(x + c) = f(x) + c for every constant colour c.

A constant added to a channel of the input adds a constant to each later channel, in proportion to
that channel's gain. That holds through a layer if its IPAD atoms have no threshold and its CAD
atoms have no gain. The synthesis then needs a gain of one at each sub-pixel of the same channel.

Gains are [input channels, channels]. Only operators are used, so that NumPy arrays stay on the
host and JAX arrays can be traced.
"""

import operator
from typing import Any

import numpy as np

from deepcam_jax.model.architecture import Architecture, across_scales
from deepcam_jax.model.parameters import Layers, Parameters, Tensor


def unit_gains(channels: int, side: int, guides: int = 0) -> np.ndarray:
    """The gains of an image whose side x side blocks are unshuffled. Its guides have none."""
    return np.eye(channels, channels + guides, dtype=np.float32).repeat(side**2, axis=1)


def _gains(atoms: Tensor, input_gains: Tensor) -> Any:
    return (atoms * input_gains[:, None, None, None]).sum(axis=(2, 3, 4))


def with_gain(atoms: Tensor, input_gains: Any, gains: Any = None, rows: Any = True) -> Any:
    """The atoms nearest to these that answer a constant with `gains`, which are by default zero.

    Only those where `rows` is true are moved.
    """
    directions = input_gains  # Gram-Schmidt: each move leaves the channels before it as they are
    for channel in range(len(input_gains)):
        direction = directions[channel]
        length = (direction**2).sum()
        energy = atoms.shape[1] * atoms.shape[2] * length
        wanted = 0 if gains is None else gains[channel]
        excess = rows * (_gains(atoms, input_gains[channel, None])[0] - wanted)
        atoms = atoms - (excess / (energy + (energy == 0)))[:, None, None, None] * direction
        overlaps = (directions * direction).sum(axis=1, keepdims=True)
        directions = directions - overlaps / (length + (length == 0)) * direction
    return atoms


def channel_gains(layers: Layers, sizes: Architecture) -> Any:
    """How each output channel of flat layers answers a unit constant in each input channel."""
    gains = unit_gains(sizes.channels, sizes.fold, sizes.guides)
    for layer, ipad in zip(layers, sizes.ipad_atoms, strict=False):
        gains = _gains(layer.atoms, gains) * (np.arange(len(layer.atoms)) < ipad)
    return gains


def make_flat(parameters: Parameters, sizes: Architecture) -> Parameters:
    """Projects each dictionary in turn onto its constraint. Differentiable, and idempotent."""
    if sizes.one_sided:  # its input goes round the layers, so the first must ignore a constant
        first, *rest = parameters.layers
        atoms = with_gain(first.atoms, unit_gains(1, sizes.fold, sizes.guides))
        return parameters._replace(layers=(first._replace(atoms=atoms), *rest))
    layers = []

    def flat_layer(index: int, gains: Any) -> Any:
        atoms, thresholds = layer = parameters.layers[index]
        is_cad = np.arange(len(atoms)) >= sizes.ipad_atoms[index]
        layers.append(type(layer)(with_gain(atoms, gains, rows=is_cad), thresholds * is_cad))
        return _gains(atoms, gains) * ~is_cad

    gains = unit_gains(sizes.channels, sizes.fold, sizes.guides)
    gains = across_scales(sizes.poolings, gains, flat_layer, operator.pos, operator.add)
    wanted = unit_gains(sizes.channels, sizes.block)
    return Parameters(tuple(layers), with_gain(parameters.synthesis, gains, wanted))
