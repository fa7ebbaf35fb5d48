"""The one solver, for any operator and any prior."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg
from jax.typing import ArrayLike

from deepcam_jax.inverse.operators import Operator
from deepcam_jax.inverse.priors import Prior

_CG_ITERATIONS = 12


@functools.partial(jax.jit, static_argnames="iterations")
def solve(
    operator: Operator,
    measured: ArrayLike,
    prior: Prior,
    *,
    iterations: int = 30,
    penalties: tuple[float, float] = (0.005, 0.15),
) -> Array:
    """The x that minimises ½‖A x - y‖² + R(x), by ADMM (Boyd et al., 2011).

    Args:
        operator: A.
        measured: y, for one signal. Use `vmap` for several.
        prior: R.
        iterations: how many proximal steps to take.
        penalties: ADMM's ρ at the first and at the last of them. A small one smooths much, which
            fills gaps quickly, so it rises geometrically.
    """
    back = operator.adjoint(measured)
    coverage = operator.adjoint(operator(jnp.ones_like(back)))
    start = jnp.full_like(back, back.sum() / coverage.sum())

    def step(state: tuple[Any, ...], rho: Array) -> tuple[tuple[Any, ...], None]:
        x, z, multiplier, prior_state = state

        def normal(v: Array) -> Array:
            return operator.adjoint(operator(v)) + rho * v

        residual = back + rho * z - multiplier - normal(x)
        x += cg(normal, residual, tol=1e-3, maxiter=_CG_ITERATIONS)[0]
        z, prior_state = prior.prox(x + multiplier / rho, 1 / rho, prior_state)
        return (x, z, multiplier + rho * (x - z), prior_state), None

    rhos = jnp.geomspace(*penalties, iterations, dtype=back.dtype)
    return lax.scan(step, (start, start, 0 * start, prior.init(start)), rhos)[0][1]
