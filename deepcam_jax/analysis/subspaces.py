"""The subspaces that the data span. On the host and in float64, because they decide ranks."""

import math

import numpy as np

from deepcam_jax.analysis.toeplitz import Shape, patch_indices

# An energy this far under the largest is the rounding of float32 data.
_NULL_ENERGY = 1e-11


def principal_directions(samples: np.ndarray) -> tuple[np.ndarray, int]:
    """An orthonormal basis as rows, by falling energy of the columns given; and their rank."""
    samples = np.asarray(samples, np.float64)
    energies, directions = np.linalg.eigh(samples @ samples.T)
    return directions.T[::-1], int(np.sum(energies > _NULL_ENERGY * energies[-1]))


def span_projector(samples: np.ndarray) -> np.ndarray:
    """I - V Vᵀ: the orthogonal projector onto the span of the columns of `samples`."""
    directions, rank = principal_directions(samples)
    return directions[:rank].T @ directions[:rank]


def random_responses(
    signals: np.ndarray, atom_count: int, signal_shape: Shape, filter_shape: Shape, seed: int = 0
) -> np.ndarray:
    """The [K, p · m] responses of Gaussian filters to the K rows of `signals`, channels last."""
    atoms = np.random.default_rng(seed).normal(size=(math.prod(filter_shape), atom_count))
    duals = signals[:, patch_indices(signal_shape, filter_shape)]
    return (duals @ atoms).reshape(len(signals), -1)


def reachable_rank(
    signals: np.ndarray, atom_count: int, signal_shape: Shape, filter_shape: Shape
) -> int:
    """The rank of H(Ω, l) on the span of the rows of `signals`, for almost every Ω.

    It can be less than the count of H's rows suggests, because 2-D convolutions commute.
    """
    responses = random_responses(signals, atom_count, signal_shape, filter_shape)
    return int(np.linalg.matrix_rank(responses))
