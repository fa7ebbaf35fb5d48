"""The ConvGOAL+ problem: its data, its objective, and the compiled solver."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from deepcam_jax.analysis import objectives, subspaces, toeplitz
from deepcam_jax.analysis._linalg import matmul
from deepcam_jax.analysis.conjugate_gradient import Solution, minimize
from deepcam_jax.analysis.manifold import Spheres
from deepcam_jax.analysis.objectives import Atoms, Samples, Scalar


class Weights(NamedTuple):
    """ν, κ, υ and μ. They are traced, so a new value needs no new compilation."""

    sharpness: ArrayLike
    rank_weight: ArrayLike
    barrier_weight: ArrayLike
    joint_weight: ArrayLike = 0.0


class Geometry(NamedTuple):
    """What the data's subspaces ask of the atoms.

    Attributes:
        duals: R(wᵢ, n) for each vector of the basis W that the atoms must preserve.
        projector: onto the subspace that the atoms stay in.
        averaging: the paper's P, applied to each gradient, or None to leave it out.
    """

    duals: toeplitz.Duals
    projector: Float[Array | np.ndarray, "n n"]
    averaging: Float[Array, "n n"] | None = None


class Batch(NamedTuple):
    """Samples to sparsify. With Ŷ and E, the objective gains the joint sparsity term."""

    samples: Samples
    estimates: Samples | None = None
    residuals: Samples | None = None


def convolutional_geometry(
    signals: np.ndarray,
    patches: np.ndarray,
    filter_shape: toeplitz.Shape,
    rank: int,
    averaging: bool = True,
) -> Geometry:
    """W and V of Algorithm 1, on the host.

    Args:
        signals: super-patches, as [count, *signal_shape]. W is their leading `rank` directions.
        patches: small patches, as columns. V is their null space.
        filter_shape: as many axes as a signal has.
        rank: K.
        averaging: whether to include P.
    """
    basis = subspaces.principal_directions(signals.reshape(len(signals), -1).T)[0][:rank]
    duals = toeplitz.right_dual(basis, signals.shape[1:], filter_shape)
    averages = toeplitz.averaging_matrix(duals) if averaging else None
    arrays = (duals, subspaces.span_projector(patches), averages)
    return Geometry(*jax.tree.map(lambda array: array.astype(patches.dtype), arrays))


def objective(
    atoms: Atoms, batch: Batch, geometry: Geometry, weights: Weights, squared: bool = False
) -> Scalar:
    """f = g + κ h + υ l, and + μ p if the batch has estimates and residuals."""
    value = (
        objectives.sparsity(atoms, batch.samples, weights.sharpness, squared)
        + weights.rank_weight * objectives.log_determinant(atoms, geometry.duals)
        + weights.barrier_weight * objectives.log_barrier(atoms)
    )
    if batch.estimates is None or batch.residuals is None:
        return value
    return value + weights.joint_weight * objectives.joint_sparsity(
        atoms, batch.estimates, batch.residuals, weights.sharpness, squared
    )


@functools.partial(jax.jit, static_argnames=("squared", "max_iterations"))
def solve(
    start: Atoms,
    batch: Batch,
    geometry: Geometry,
    weights: Weights,
    tolerance: ArrayLike = 1e-6,
    *,
    squared: bool = False,
    max_iterations: int = 100,
) -> Solution:
    """The loop of Algorithm 1, on one batch."""
    averaging = geometry.averaging
    return minimize(
        lambda atoms: objective(atoms, batch, geometry, weights, squared),
        start,
        Spheres(geometry.projector),
        max_iterations=max_iterations,
        tolerance=tolerance,
        precondition=None if averaging is None else lambda rows: matmul(rows, averaging),
    )
