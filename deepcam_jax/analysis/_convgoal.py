"""ConvGOAL+ (Algorithm 1), from signals to filters."""

import math

import jax
import numpy as np
from numpy.typing import ArrayLike

from deepcam_jax.analysis import problem, subspaces, toeplitz
from deepcam_jax.analysis.conjugate_gradient import Solution
from deepcam_jax.errors import InputError


def convgoal(
    signals: ArrayLike,
    atom_count: int,
    filter_shape: int | tuple[int, ...],
    *,
    sharpness: float | None = None,
    rank_weight: float | None = None,
    barrier_weight: float | None = None,
    squared: bool = False,
    averaging: bool = True,
    max_iterations: int = 100,
    max_patches: int = 100_000,
    seed: int = 0,
) -> Solution:
    """Learns filters whose responses to `signals` are sparse and lose no information.

    Args:
        signals: the super-patches, as [count, *signal_shape], with values of about unit size.
        atom_count: m, the number of filters.
        filter_shape: one side for each axis of a signal. Along an axis of channels, give them all.
        sharpness: ν. The default is the paper's, 10 n for filters of n taps.
        rank_weight: κ. The default is the paper's for IPAD, 100 m. Lower gives sparser responses.
        barrier_weight: υ. The default is the paper's, 0.01 m.
        squared: use the squared form of the sparsity term.
        averaging: apply the paper's P to each gradient.
        max_iterations: the most steps of conjugate gradient.
        max_patches: the most small patches to sparsify; they are drawn from the signals.
        seed: for that draw and for the Gaussian start.

    Returns:
        The solution, whose `point` holds one flattened filter in each row.
    """
    data = np.asarray(signals)
    data = data.astype(jax.dtypes.canonicalize_dtype(np.result_type(data, np.float32)))
    shape, filter_shape = data.shape[1:], tuple(np.atleast_1d(filter_shape).tolist())
    if len(shape) != len(filter_shape) or not all(
        1 <= side <= length for side, length in zip(filter_shape, shape, strict=True)
    ):
        raise InputError(
            f"a filter of shape {filter_shape} does not fit signals of shape {shape}; "
            "pass [count, *signal_shape], and one filter side for each axis of a signal"
        )
    if not np.isfinite(data).all() or not data.any():
        raise InputError("the signals must be finite and not all zero")
    if min(atom_count, max_patches) < 1:
        raise InputError("atom_count and max_patches must be 1 or more")

    rng, flat = np.random.default_rng(seed), data.reshape(len(data), -1)
    indices = toeplitz.patch_indices(shape, filter_shape)
    total = len(flat) * len(indices)
    signal, position = np.divmod(rng.choice(total, min(total, max_patches), False), len(indices))
    patches = flat[signal[:, None], indices[position]].T

    directions, rank = subspaces.principal_directions(flat.T)
    rank = subspaces.reachable_rank(directions[:rank], atom_count, shape, filter_shape)
    taps = math.prod(filter_shape)
    weights = problem.Weights(
        float(10 * taps if sharpness is None else sharpness),
        float(100 * atom_count if rank_weight is None else rank_weight),
        float(0.01 * atom_count if barrier_weight is None else barrier_weight),
    )
    return problem.solve(
        rng.normal(size=(atom_count, taps)).astype(data.dtype),
        problem.Batch(patches),
        problem.convolutional_geometry(data, patches, filter_shape, rank, averaging),
        weights,
        squared=squared,
        max_iterations=max_iterations,
    )
