"""The terms of the ConvGOAL+ objective. Atoms are rows and samples are columns, as in the paper.

Equations have the numbers of arXiv:2002.00022, here and in the rest of the package.
"""

import math

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from deepcam_jax.analysis._linalg import einsum, matmul, unbatched_on_cpu
from deepcam_jax.analysis.toeplitz import Duals, basis_responses

Atoms = Float[Array, "m n"]
Samples = Float[Array | np.ndarray, "n N"]
Scalar = Float[Array, ""]


def _factor(gram: Float[Array, "K K"]) -> Float[Array, "K K"]:
    """The Cholesky factor, with a jitter at the level of rounding, so that it is never NaN."""
    jitter = 64 * jnp.finfo(gram.dtype).eps * jnp.trace(gram) / len(gram)
    return jnp.linalg.cholesky(gram + jitter * jnp.eye(len(gram), dtype=gram.dtype))


@unbatched_on_cpu
def _log_volume_and_pseudo_inverse(matrix: Float[Array, "q K"]) -> tuple[Scalar, Array]:
    factor = _factor(matmul(matrix.T, matrix))
    pseudo_inverse = jax.scipy.linalg.cho_solve((factor, True), matrix.T)
    return 2 * jnp.sum(jnp.log(jnp.diag(factor))), pseudo_inverse


@jax.custom_jvp
def _log_volume(matrix: Float[Array, "q K"]) -> Scalar:
    """log det(MᵀM)."""
    return _log_volume_and_pseudo_inverse(matrix)[0]


@_log_volume.defjvp
def _log_volume_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Scalar, Scalar]:
    # Several times cheaper than differentiating through the factorisation.
    value, pseudo_inverse = _log_volume_and_pseudo_inverse(*primals)
    return value, 2 * jnp.sum(pseudo_inverse.T * tangents[0])


def log_determinant(atoms: Atoms, duals: Duals) -> Scalar:
    """h(Ω): large when the convolution loses a direction of the signal subspace (Eq. 9).

    h(Ω) = -1 / (K log K) · log det(QᵀQ / q), where Q = H(Ω, l) W has q rows

    Where K is 1, log 2 stands in for log K.
    """
    responses = basis_responses(atoms, duals)
    rows, rank = responses.shape
    return (rank * math.log(rows) - _log_volume(responses)) / (rank * math.log(max(rank, 2)))


def _log_penalty(values: Float[Array, "m N"], sharpness: ArrayLike, squared: bool) -> Scalar:
    per_sample = jnp.sum(jnp.log(1 + sharpness * values**2), axis=0)
    if squared:
        return jnp.mean(per_sample**2) / (2 * len(values))
    return jnp.mean(per_sample) / (len(values) * jnp.log1p(sharpness))


def sparsity(atoms: Atoms, samples: Samples, sharpness: ArrayLike, squared: bool = False) -> Scalar:
    """g(Ω): small when most responses are near zero (Eq. 15). `sharpness` is ν.

    As printed: g(Ω) = 1 / (N m log(1 + ν)) · Σᵢ Σⱼ log(1 + ν (ωⱼᵀxᵢ)²)
    Squared:    g(Ω) = 1 / (2 N m) · Σᵢ (Σⱼ log(1 + ν (ωⱼᵀxᵢ)²))²
    """
    return _log_penalty(matmul(atoms, samples), sharpness, squared)


def joint_sparsity(
    atoms: Atoms,
    estimates: Samples,
    residuals: Samples,
    sharpness: ArrayLike,
    squared: bool = False,
) -> Scalar:
    """p(Ψ): small when an atom answers an estimate about as strongly as its error (Eq. 31).

    It is `sparsity`, in either form, with (ψⱼᵀŷᵢ)² - (ψⱼᵀeᵢ)² in the place of ωⱼᵀxᵢ.
    """
    gaps = matmul(atoms, estimates) ** 2 - matmul(atoms, residuals) ** 2
    return _log_penalty(gaps, sharpness, squared)


def log_barrier(atoms: Atoms) -> Scalar:
    """l(Ω): grows without bound as two unit atoms become parallel (Eq. 16).

    l(Ω) = -1 / (m (m - 1)) · Σ_{i<j} log(1 - (ωᵢᵀωⱼ)²)
    """
    count = len(atoms)
    cosines = jnp.triu(einsum("in,jn->ij", atoms, atoms), k=1)
    # Held finite, so that a weight of zero switches the term off rather than giving NaN.
    sines = jnp.maximum(1 - cosines**2, jnp.finfo(atoms.dtype).eps)
    return -jnp.sum(jnp.log(sines)) / max(count * (count - 1), 1)
