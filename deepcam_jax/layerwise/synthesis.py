"""The synthesis dictionary: D = Y Xᵀ (X Xᵀ)⁻¹, from normal equations gathered in chunks."""

import numpy as np
import scipy.linalg

from deepcam_jax.samples.context import DivergedError
from deepcam_jax.samples.moments import NormalEquations


def solve_ridge(gram: np.ndarray, right_sides: np.ndarray, ridge: float) -> np.ndarray:
    """(G + ridge · I)⁻¹ B in float64. A trace of ridge always covers the float32 sums in G."""
    system = np.array(gram, np.float64)
    system.flat[:: len(system) + 1] += ridge + 1e-6 * np.diag(gram) + 1e-30
    try:
        factor = scipy.linalg.cho_factor(system.T, overwrite_a=True)
    except (np.linalg.LinAlgError, ValueError):
        raise DivergedError("a least-squares problem is singular; raise its ridge") from None
    return scipy.linalg.cho_solve(factor, right_sides)


def least_squares(
    equations: NormalEquations, ridge: float, gains: np.ndarray | None = None, gain: float = 1
) -> np.ndarray:
    """The best atoms. Given the channels' `gains`, the best that answer a constant with `gain`."""
    shape = equations.cross.shape
    cross = equations.cross.reshape(shape[0], -1)
    constant = np.broadcast_to(0 if gains is None else gains, shape[1:]).ravel()
    gram = equations.gram.reshape(len(constant), -1)
    *rows, correction = solve_ridge(gram, np.vstack([cross, constant]).T, ridge).T
    atoms = np.array(rows)
    if constant.any():
        atoms += np.outer(gain - atoms @ constant, correction) / (correction @ constant)
    return atoms.reshape(shape).astype(np.float32)
