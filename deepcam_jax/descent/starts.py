"""Untrained models, for training end to end from scratch."""

import math

import numpy as np

from deepcam_jax.data.tiles import named_rng
from deepcam_jax.model.architecture import Architecture, margins
from deepcam_jax.model.parameters import Layer, Parameters

_THRESHOLD = 0.01
_NOISE = 0.1


def _with_thresholds(atoms: np.ndarray) -> Layer:
    return Layer(atoms.astype(np.float32), np.full(len(atoms), _THRESHOLD, np.float32))


def uniform_atoms(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Within ±1/√n for atoms of n taps, which is how PyTorch starts a convolution."""
    return (rng.uniform(-1, 1, shape) / math.sqrt(math.prod(shape[1:]))).astype(np.float32)


def random_start(architecture: Architecture, seed: int) -> Parameters:
    rng = named_rng(seed, "random start")
    shapes = map(architecture.atom_shape, range(architecture.depth))
    layers = tuple(_with_thresholds(uniform_atoms(rng, shape)) for shape in shapes)
    return Parameters(layers, uniform_atoms(rng, architecture.synthesis_shape))


def identity_start(architecture: Architecture, seed: int) -> Parameters:
    """Nearest-neighbour enlargement: the IPAD carries the input, and the rest nearly pass on."""
    rng, layers = named_rng(seed, "identity start"), []
    for count, size, _, channels in map(architecture.atom_shape, range(architecture.depth)):
        atoms = rng.normal(size=(count, size, size, channels)) / math.sqrt(size**2 * channels)
        carried, centre = np.arange(min(count, channels)), margins(size)[0]
        atoms[carried] *= _NOISE * (carried >= architecture.input_width)[:, None, None, None]
        atoms[carried, centre, centre, carried] += 1
        layers.append(_with_thresholds(atoms))
    synthesis = np.zeros(architecture.synthesis_shape, np.float32)
    centre = margins(architecture.synthesis_size)[0]
    synthesis[:, centre, centre, : architecture.input_width] = _nearest_pixels(architecture)
    return Parameters(tuple(layers), synthesis)


def _nearest_pixels(sizes: Architecture) -> np.ndarray:
    """[outputs, inputs] at one position. Where the channels differ, each output is their mean."""
    colours = np.full((sizes.output_channels, sizes.channels), 1 / sizes.channels)
    if sizes.output_channels == sizes.channels:
        colours = np.eye(sizes.channels)
    along_a_side = np.eye(sizes.fold).repeat(sizes.scale, axis=0)
    return np.kron(colours, np.kron(along_a_side, along_a_side))
