"""Geometric conjugate gradient with Armijo backtracking.

One pass of the loop tries one point, and then either advances or tries. With no inner loop,
a lane of a `vmap` that tries does not hold up the others.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from deepcam_jax.analysis.manifold import Rows, Spheres

_Scalar = Float[Array, ""]
_SUFFICIENT_DECREASE = 1e-4
_SLOPE_LEFT = 0.2
_MAX_TRIES = 20
_FIRST_TURN, _LARGEST_TURN = 0.1, 1.0  # radians, of the row that moves fastest

BetaRule = Callable[[Rows, Rows, Rows, Rows], _Scalar]


class Status(enum.IntEnum):
    """Why the solver stopped."""

    RUNNING = 0
    CONVERGED = 1
    MAX_ITERATIONS = 2
    LINE_SEARCH_FAILED = 3
    NOT_FINITE = 4


class Solution(NamedTuple):
    """`history[i]` is the objective after i iterations. Past the last, it repeats the last."""

    point: Rows
    value: _Scalar
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    history: Float[Array, " max_iterations+1"]


class _State(NamedTuple):
    point: Rows
    value: _Scalar
    gradient: Rows
    direction: Rows
    step: _Scalar
    tries: Array
    iterations: Array
    status: Array


def _dot(left: Rows, right: Rows) -> _Scalar:
    return jnp.sum(left * right)


def _ratio(numerator: ArrayLike, denominator: Array) -> _Scalar:
    """The quotient, or zero where the denominator is not positive."""
    return jnp.where(denominator > 0, numerator / jnp.where(denominator > 0, denominator, 1), 0)


def hybrid_beta(gradient: Rows, preconditioned: Rows, change: Rows, direction: Rows) -> _Scalar:
    """β = max(0, min(β_DY, β_HS)), from Dai-Yuan's and Hestenes-Stiefel's rules.

    `change` is the gradient less the last one. That and `direction` have been transported.
    """
    numerator = jnp.minimum(_dot(preconditioned, gradient), _dot(preconditioned, change))
    return jnp.maximum(0, _ratio(numerator, _dot(direction, change)))


def steepest_beta(gradient: Rows, preconditioned: Rows, change: Rows, direction: Rows) -> _Scalar:
    """β = 0, which is steepest descent."""
    return jnp.zeros((), gradient.dtype)


def _choose(condition: Array, first: _State, second: _State) -> _State:
    chosen = jax.tree.map(lambda one, other: jnp.where(condition, one, other), first, second)
    return chosen._replace(status=chosen.status.astype(jnp.int32))


def _step_for_turn(angle: float, direction: Rows) -> _Scalar:
    return _ratio(angle, jnp.sqrt(jnp.max(jnp.sum(direction**2, axis=1))))


def minimize(
    objective: Callable[[Rows], _Scalar],
    start: Rows,
    manifold: Spheres,
    *,
    max_iterations: int = 100,
    tolerance: ArrayLike = 1e-6,
    beta_rule: BetaRule = hybrid_beta,
    precondition: Callable[[Rows], Rows] | None = None,
) -> Solution:
    """Minimises `objective` over `manifold`. Works under `jit` and `vmap`.

    Args:
        objective: a differentiable function of the point.
        start: any matrix; the search begins at the nearest feasible one.
        manifold: the feasible set.
        max_iterations: the most steps to accept. Static.
        tolerance: stop once the tangent gradient's norm is at most this share of the full one's.
            The solver also stops where the decrease on offer is lost in rounding.
        beta_rule: how much of the last direction goes into the next.
        precondition: a positive semidefinite map of the gradient. A tangent projection follows it.
    """

    def evaluate(point: Rows) -> tuple[_Scalar, Rows, Rows, Array]:
        value, full = jax.value_and_grad(objective)(point)
        gradient = manifold.project(point, full)
        scaled = manifold.project(point, precondition(gradient)) if precondition else gradient
        is_stationary = _dot(gradient, gradient) <= jnp.square(tolerance) * _dot(full, full)
        is_finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        status = jnp.where(is_stationary, Status.CONVERGED, Status.RUNNING)
        status = jnp.where(is_finite, status, Status.NOT_FINITE)
        return value.astype(point.dtype), gradient, scaled, status

    def advance(state: _State, point: Rows, trial: tuple[_Scalar, Rows, Rows, Array]) -> _State:
        value, gradient, scaled, status = trial
        old_direction, old_gradient = (
            manifold.transport(state.point, state.direction, state.step, vectors)
            for vectors in (state.direction, state.gradient)
        )
        change = gradient - old_gradient
        direction = beta_rule(gradient, scaled, change, old_direction) * old_direction - scaled
        direction = jnp.where(_dot(direction, gradient) < 0, direction, -scaled)
        # The next step is exact if the curvature along the new direction is that of the last.
        curvature = _ratio(_dot(old_direction, change), state.step * _dot(*[old_direction] * 2))
        step = _ratio(-_dot(direction, gradient), curvature * _dot(direction, direction))
        step = jnp.where(step > 0, jnp.minimum(step, 8 * state.step), 2 * state.step)
        step = jnp.where(state.iterations < 0, _step_for_turn(_FIRST_TURN, direction), step)
        step = jnp.minimum(step, _step_for_turn(_LARGEST_TURN, direction))
        tries, iterations = 0 * state.tries, state.iterations + 1
        return _State(point, value, gradient, direction, step, tries, iterations, status)

    def backtrack(state: _State, value: _Scalar, decrease: _Scalar) -> _State:
        to_parabola_minimum = _ratio(decrease, 2 * (value - state.value + decrease))
        step = state.step * jnp.clip(jnp.nan_to_num(to_parabola_minimum), 0.1, 0.5)
        rounding = 4 * jnp.finfo(value.dtype).eps * jnp.abs(state.value)
        is_lost_in_rounding = (decrease <= rounding) & jnp.isfinite(value)
        has_failed = state.tries + 1 >= _MAX_TRIES
        status = jnp.where(has_failed, Status.LINE_SEARCH_FAILED, Status.RUNNING)
        status = jnp.where(is_lost_in_rounding, Status.CONVERGED, status)
        return state._replace(step=step, tries=state.tries + 1, status=status)

    def try_point(carry: tuple[_State, Array]) -> tuple[_State, Array]:
        state, history = carry
        point = manifold.retract(state.point, state.direction, state.step)
        trial = value, gradient, _, status = evaluate(point)
        decrease = -state.step * _dot(state.gradient, state.direction)
        is_lower = state.value - value > _SUFFICIENT_DECREASE * decrease
        is_lower &= status != Status.NOT_FINITE
        # Directions stay conjugate only near the line's minimum, so a first try far from it is
        # corrected once, by the secant rule.
        heading = manifold.transport(state.point, state.direction, state.step, state.direction)
        slope_left = _ratio(-state.step * _dot(gradient, heading), decrease)
        is_far = (jnp.abs(slope_left) > _SLOPE_LEFT) & (state.tries == 0)
        corrected = state.step / jnp.clip(1 - slope_left, 0.1, 10)
        retry = _choose(
            is_lower,
            state._replace(step=corrected, tries=state.tries + 1),
            backtrack(state, value, decrease),
        )
        is_accepted = (is_lower & ~is_far) | (state.iterations < 0)
        state = _choose(is_accepted, advance(state, point, trial), retry)
        return state, jnp.where(jnp.arange(len(history)) >= state.iterations, state.value, history)

    def goes_on(carry: tuple[_State, Array]) -> Array:
        return (carry[0].status == Status.RUNNING) & (carry[0].iterations < max_iterations)

    # The first pass is a step of zero from an infinite value, so the objective compiles only once.
    point = manifold.nearest(start)
    still, zero, count = jnp.zeros_like(point), jnp.zeros((), point.dtype), jnp.zeros((), jnp.int32)
    first = _State(point, zero + jnp.inf, still, still, zero, count, count - 1, count)
    history = jnp.zeros(max_iterations + 1, point.dtype)
    last, history = lax.while_loop(goes_on, try_point, (first, history))
    status = jnp.where(last.status == Status.RUNNING, Status.MAX_ITERATIONS, last.status)
    return Solution(last.point, last.value, status, last.iterations, history)
