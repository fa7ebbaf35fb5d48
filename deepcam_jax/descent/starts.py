"""Models from which to train end to end."""

import math
from collections.abc import Iterable

import numpy as np

from deepcam_jax.data.tiles import named_rng
from deepcam_jax.model.architecture import Architecture, margins
from deepcam_jax.model.parameters import Layer, Parameters, as_layers, from_arrays

_THRESHOLD = 0.01
_NOISE = 0.1


def _with_thresholds(dictionaries: Iterable[np.ndarray], sizes: Architecture) -> tuple[Layer, ...]:
    pairs = ((x.astype("f"), np.full(len(x), _THRESHOLD, np.float32)) for x in dictionaries)
    return as_layers(pairs, sizes.pooling)


def uniform_atoms(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Within ±1/√n for atoms of n taps, which is how PyTorch starts a convolution."""
    return (rng.uniform(-1, 1, shape) / math.sqrt(math.prod(shape[1:]))).astype(np.float32)


def random_start(architecture: Architecture, seed: int) -> Parameters:
    rng = named_rng(seed, "random start")
    shapes = map(architecture.atom_shape, range(architecture.depth))
    layers = _with_thresholds((uniform_atoms(rng, shape) for shape in shapes), architecture)
    return Parameters(layers, uniform_atoms(rng, architecture.synthesis_shape))


def _nearly_identity(rng: np.random.Generator, sizes: Architecture, layer: int) -> np.ndarray:
    count, size, _, channels = shape = sizes.atom_shape(layer)
    atoms = rng.normal(size=shape) / math.sqrt(size**2 * channels)
    carried = np.arange(min(count, channels if layer else sizes.image_width))
    atoms[carried] *= _NOISE * (carried >= sizes.image_width)[:, None, None, None]
    if sizes.poolings[layer] > (*sizes.poolings, 1)[layer + 1]:  # the skip passes the rest on
        return 3 * atoms
    atoms[carried, margins(size)[0], margins(size)[0], carried] += 1
    return atoms


def _one_sided_start(rng: np.random.Generator, sizes: Architecture) -> Parameters:
    """No residual as yet. Layers nearly pass their features on, or add a little to a skip."""
    arrays = []
    for layer, pooling in enumerate(sizes.poolings):
        count, size, _, channels = shape = sizes.atom_shape(layer)
        atoms = rng.normal(size=shape) / math.sqrt(
            size**2 * (channels if layer else sizes.image_width)
        )
        carried = np.arange(min(count, channels) if layer else 0)
        atoms[carried] *= 0.5
        if not layer:
            atoms[..., sizes.image_width :] *= 0.3
        elif pooling > (*sizes.poolings, 1)[layer + 1]:
            atoms *= 0.5
        else:
            atoms[carried, margins(size)[0], margins(size)[0], carried] += 1
        arrays.append(atoms.astype(np.float32))
    return from_arrays([*arrays, np.zeros(sizes.synthesis_shape, np.float32)], sizes)


def identity_start(sizes: Architecture, seed: int) -> Parameters:
    """Nearest-neighbour enlargement: the IPAD carries the input, and the rest nearly pass on."""
    rng = named_rng(seed, "identity start")
    if sizes.one_sided:
        return _one_sided_start(rng, sizes)
    layers = _with_thresholds((_nearly_identity(rng, sizes, i) for i in range(sizes.depth)), sizes)
    synthesis, centre = (
        np.zeros(sizes.synthesis_shape, np.float32),
        margins(sizes.synthesis_size)[0],
    )
    synthesis[:, centre, centre, : sizes.image_width] = _nearest_pixels(sizes)
    return Parameters(layers, synthesis)


def _nearest_pixels(sizes: Architecture) -> np.ndarray:
    """[outputs, inputs] at one position. Where the channels differ, each output is their mean."""
    colours = np.full((sizes.output_channels, sizes.channels), 1 / sizes.channels)
    if sizes.output_channels == sizes.channels:
        colours = np.eye(sizes.channels)
    along_a_side = np.eye(sizes.fold).repeat(sizes.scale, axis=0)
    return np.kron(colours, np.kron(along_a_side, along_a_side))
