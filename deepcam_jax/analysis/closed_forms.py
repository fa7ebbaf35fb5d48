"""The gradient of each term, derived by hand. Learning uses `jax.grad`; these check it."""

import math

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from deepcam_jax.analysis._linalg import einsum, matmul
from deepcam_jax.analysis.objectives import Atoms, Samples
from deepcam_jax.analysis.toeplitz import Duals, basis_responses


def _inverse_gram(atoms: Atoms, duals: Duals) -> tuple[Float[Array, "K K"], float]:
    """Σ_Q⁻¹, and the factor -2 / (K log K)."""
    responses, rank = basis_responses(atoms, duals), len(duals)
    return jnp.linalg.inv(matmul(responses.T, responses)), -2 / (rank * math.log(max(rank, 2)))


def log_determinant_gradient(atoms: Atoms, duals: Duals) -> Atoms:
    """∇h = -2 / (K log K) · Ω Σᵢ Σⱼ [Σ_Q⁻¹]ᵢⱼ RᵢᵀRⱼ, where Σ_Q = QᵀQ: Eq. 10, corrected."""
    inverse, factor = _inverse_gram(atoms, duals)
    return factor * matmul(atoms, einsum("ij,ipa,jpb->ab", inverse, duals, duals))


def printed_log_determinant_gradient(atoms: Atoms, duals: Duals) -> Atoms:
    """Eq. 10 as printed: -2 / (K log K) · (Σᵢ Ω RᵢᵀRᵢ) Σ_Q⁻¹. It multiplies m x n by K x K.

    Here Σ_Q⁻¹ is read as a scalar, its mean eigenvalue. That is right only where Σ_Q is a multiple
    of the identity.
    """
    inverse, factor = _inverse_gram(atoms, duals)
    return factor * jnp.mean(jnp.diag(inverse)) * matmul(atoms, einsum("ipa,ipb->ab", duals, duals))


def _log_penalty_slopes(
    values: Float[Array, "m N"], sharpness: ArrayLike, squared: bool
) -> Float[Array, "m N"]:
    slopes = 2 * sharpness * values / (1 + sharpness * values**2) / values.size
    if squared:
        return slopes * jnp.sum(jnp.log1p(sharpness * values**2), axis=0)
    return slopes / jnp.log1p(sharpness)


def sparsity_gradient(
    atoms: Atoms, samples: Samples, sharpness: ArrayLike, squared: bool = False
) -> Atoms:
    """∇g = S Xᵀ, where Sⱼᵢ = cᵢ · 2 ν zⱼᵢ / (N m (1 + ν zⱼᵢ²)) and Z = Ω X.

    As printed cᵢ = 1 / log(1 + ν), and squared cᵢ = Σⱼ log(1 + ν zⱼᵢ²).
    """
    return matmul(_log_penalty_slopes(matmul(atoms, samples), sharpness, squared), samples.T)


def joint_sparsity_gradient(
    atoms: Atoms,
    estimates: Samples,
    residuals: Samples,
    sharpness: ArrayLike,
    squared: bool = False,
) -> Atoms:
    """∇p = 2 (S ∘ Ψ Ŷ) Ŷᵀ - 2 (S ∘ Ψ E) Eᵀ, with S as for ∇g at Z = (Ψ Ŷ)² - (Ψ E)²."""
    on_estimates, on_residuals = matmul(atoms, estimates), matmul(atoms, residuals)
    slopes = 2 * _log_penalty_slopes(on_estimates**2 - on_residuals**2, sharpness, squared)
    return matmul(slopes * on_estimates, estimates.T) - matmul(slopes * on_residuals, residuals.T)


def log_barrier_gradient(atoms: Atoms) -> Atoms:
    """∇l = 2 / (m (m - 1)) · B Ω, where Bᵢⱼ = cᵢⱼ / (1 - cᵢⱼ²) and cᵢⱼ = ωᵢᵀωⱼ off the diagonal."""
    count = len(atoms)
    cosines = matmul(atoms, atoms.T) * (1 - jnp.eye(count, dtype=atoms.dtype))
    return 2 * matmul(cosines / (1 - cosines**2), atoms) / max(count * (count - 1), 1)
