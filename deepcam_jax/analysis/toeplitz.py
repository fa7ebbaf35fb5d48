"""Convolution as a matrix: the Toeplitz dictionary H, the right dual R, and Q = H W.

Signals and filters are flattened in row-major order and have the same number of axes. Channels are
an axis that the filter spans whole: a (3, 3, c) filter on an (11, 11, c) signal.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from deepcam_jax.analysis._linalg import einsum

Shape = tuple[int, ...]
Duals = Float[Array | np.ndarray, "K p n"]


def as_shape(sides: int | Shape) -> Shape:
    return tuple(np.atleast_1d(sides).tolist())


def patch_indices(signal_shape: Shape, filter_shape: Shape) -> np.ndarray:
    """[p, n]: where in the flat signal each tap of the filter lies, at each of its p positions."""
    positions = np.arange(math.prod(signal_shape)).reshape(signal_shape)
    patches = np.lib.stride_tricks.sliding_window_view(positions, filter_shape)
    return patches.reshape(-1, math.prod(filter_shape))


def toeplitz_dictionary(
    atoms: Float[Array, "m n"], signal_shape: Shape, filter_shape: Shape
) -> Float[Array, "m*p l"]:
    """H(Ω, l) = [T(ω₁, l); ...; T(ω_m, l)], dense (Eq. 3). For checks and pictures only."""
    indices = patch_indices(signal_shape, filter_shape)
    blocks = jnp.zeros((len(atoms), len(indices), math.prod(signal_shape)), atoms.dtype)
    blocks = blocks.at[:, np.arange(len(indices))[:, None], indices].set(atoms[:, None])
    return blocks.reshape(-1, blocks.shape[-1])


def right_dual(
    signals: Float[Array, "*batch l"] | np.ndarray, signal_shape: Shape, filter_shape: Shape
) -> Float[Array, "*batch p n"] | np.ndarray:
    """R(x, n), for which T(ω, l) x = R(x, n) ω (Eq. 4). Its rows are the patches of x."""
    return signals[..., patch_indices(signal_shape, filter_shape)]


def basis_responses(atoms: Float[Array, "m n"], duals: Duals) -> Float[Array, "m*p K"]:
    """Q = H(Ω, l) W, from the right duals of the columns of W: qᵢ = vec(R(wᵢ, n) Ωᵀ) (Eq. 7)."""
    return einsum("kpn,mn->mpk", duals, atoms).reshape(-1, len(duals))


def averaging_matrix(duals: Duals) -> Float[Array, "n n"] | np.ndarray:
    """P = 1/p · Σᵢ RᵢᵀRᵢ: projects T(ω, l) onto the span of W, then averages diagonals (Eq. 13).

    The paper prints 1/n, but a diagonal has p entries. P is symmetric, and is not a projection.
    """
    rows = duals.reshape(-1, duals.shape[2])
    gram = rows.T @ rows if isinstance(rows, np.ndarray) else einsum("ri,rj->ij", rows, rows)
    return gram / duals.shape[1]
