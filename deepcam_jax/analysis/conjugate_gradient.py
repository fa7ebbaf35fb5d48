"""Conjugate gradient on a manifold: minimises a function of rows, such as those of unit length.

The solver picks a direction, and then looks along it for a point where the objective has fallen
enough (Armijo's rule). Each call of `step` tries one point. If that is good enough, the solver
moves there and picks the next direction. If not, it stays, and tries another distance next time.

Because one step is one trial, problems that share a `vmap` never wait for each other's searches.
`minimize` repeats the step until the solver stops::

    state = init(start, manifold)
    while state.status == Status.RUNNING:
        state, info = step(objective, state, manifold)
"""

import enum
import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from deepcam_jax.analysis._static import scalar_of
from deepcam_jax.analysis.manifold import Manifold, Rows

_Scalar = Float[Array, ""]
_SUFFICIENT_DECREASE = 1e-4
_SLOPE_LEFT = 0.2
_MAX_TRIES = 20
_FIRST_TURN, _LARGEST_TURN = 0.1, 1.0  # radians, of the row that moves fastest

BetaRule = Callable[[Rows, Rows, Rows, Rows], _Scalar]
Objective = Callable[[Rows], _Scalar | Mapping[str, _Scalar]]  # a value, or named terms to add


class Status(enum.IntEnum):
    """Why the solver stopped."""

    RUNNING = 0  #: It has not.
    CONVERGED = 1  #: The gradient is within the tolerance.
    MAX_ITERATIONS = 2  #: It took all the steps that it was allowed.
    LINE_SEARCH_FAILED = 3  #: No point along the line was good enough.
    NOT_FINITE = 4  #: The objective or its gradient was NaN or infinite.
    EQUAL_FILTERS = 5  #: From `convgoal`, when two filters ended the same, up to sign.


class Solution(NamedTuple):
    """`history[i]` is the objective after i iterations. Past the last, it repeats the last.

    If the objective gives named terms, `terms` has such a history for each.
    """

    point: Rows
    value: _Scalar
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    history: Float[Array, " max_iterations+1"]
    terms: Mapping[str, Array] | None = None


class State(NamedTuple):
    """Where the solver stands, and what it will try next.

    Attributes:
        point: the last point accepted.
        value: the objective there. It is infinite until the first step.
        gradient: the tangent gradient there.
        direction: the direction of the search.
        step_size: how far along it the next trial lies.
        tries: the trials rejected on this line.
        iterations: the moves made, or -1 until the first step has evaluated the start.
        status: a `Status`. Steps should stop once it is not `RUNNING`.
    """

    point: Rows
    value: _Scalar
    gradient: Rows
    direction: Rows
    step_size: _Scalar
    tries: Int[Array, ""]
    iterations: Int[Array, ""]
    status: Int[Array, ""]


class Info(NamedTuple):
    """What one step tried: the objective at its trial point, and whether it moved there."""

    value: _Scalar
    step_size: _Scalar
    is_accepted: Bool[Array, ""]
    terms: Mapping[str, _Scalar] | None = None


class _Trial(NamedTuple):
    point: Rows
    value: _Scalar
    gradient: Rows
    preconditioned: Rows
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


def _choose(condition: Array, first: State, second: State) -> State:
    chosen = jax.tree.map(lambda one, other: jnp.where(condition, one, other), first, second)
    return chosen._replace(status=chosen.status.astype(jnp.int32))


def _size_for_turn(angle: float, direction: Rows) -> _Scalar:
    return _ratio(angle, jnp.sqrt(jnp.max(jnp.sum(direction**2, axis=1))))


def _advance(state: State, trial: _Trial, manifold: Manifold, beta_rule: BetaRule) -> State:
    """Moves to the trial point, and chooses the next line."""
    point, value, gradient, scaled, status = trial
    old_direction, old_gradient = (
        manifold.transport(state.point, state.direction, state.step_size, vectors)
        for vectors in (state.direction, state.gradient)
    )
    change = gradient - old_gradient
    vectors = gradient, scaled, change, old_direction
    use = "it is given (gradient, preconditioned, change, direction)"
    beta = scalar_of(beta_rule, vectors, "beta_rule", use).astype(point.dtype)
    direction = beta * old_direction - scaled
    # A rule's 0/0 lands here too, so it costs one step of steepest descent and no more.
    is_downhill = (_dot(direction, gradient) < 0) & jnp.isfinite(beta)
    direction = jnp.where(is_downhill, direction, -scaled)
    # The next step is exact if the curvature along the new direction is that of the last.
    curvature = _ratio(_dot(old_direction, change), state.step_size * _dot(*[old_direction] * 2))
    size = _ratio(-_dot(direction, gradient), curvature * _dot(direction, direction))
    size = jnp.where(size > 0, jnp.minimum(size, 8 * state.step_size), 2 * state.step_size)
    size = jnp.where(state.iterations < 0, _size_for_turn(_FIRST_TURN, direction), size)
    size = jnp.minimum(size, _size_for_turn(_LARGEST_TURN, direction))
    tries, iterations = 0 * state.tries, state.iterations + 1
    return State(point, value, gradient, direction, size, tries, iterations, status)


def _backtrack(state: State, value: _Scalar, decrease: _Scalar) -> State:
    """Shortens a step that reached `value`, where the slope promised `decrease`."""
    to_parabola_minimum = _ratio(decrease, 2 * (value - state.value + decrease))
    size = state.step_size * jnp.clip(jnp.nan_to_num(to_parabola_minimum), 0.1, 0.5)
    rounding = 4 * jnp.finfo(value.dtype).eps * jnp.abs(state.value)
    is_lost_in_rounding = (decrease <= rounding) & jnp.isfinite(value)
    has_failed = state.tries + 1 >= _MAX_TRIES
    status = jnp.where(has_failed, Status.LINE_SEARCH_FAILED, Status.RUNNING)
    status = jnp.where(is_lost_in_rounding, Status.CONVERGED, status)
    return state._replace(step_size=size, tries=state.tries + 1, status=status)


@jax.default_matmul_precision("highest")
def init(start: Rows, manifold: Manifold) -> State:
    """The state at the feasible point nearest to `start`.

    The first step has length zero and evaluates that point, so a loop compiles the objective once.
    """
    point = manifold.nearest(start)
    still, zero, count = jnp.zeros_like(point), jnp.zeros((), point.dtype), jnp.zeros((), jnp.int32)
    return State(point, zero + jnp.inf, still, still, zero, count, count - 1, count)


def _total_and_terms(
    objective: Objective, point: Rows
) -> tuple[_Scalar, dict[str, _Scalar] | None]:
    found = objective(point)
    if not isinstance(found, Mapping):
        return found, None
    return functools.reduce(operator.add, found.values()), dict(found)


# The search compares values that are close. A user's product, rounded to TF32 or bfloat16 as
# accelerators do by default, would make it stop early.
@jax.default_matmul_precision("highest")
def step(
    objective: Objective,
    state: State,
    manifold: Manifold,
    *,
    tolerance: ArrayLike = 1e-6,
    beta_rule: BetaRule = hybrid_beta,
    precondition: Callable[[Rows], Rows] | None = None,
) -> tuple[State, Info]:
    """Tries one point. The arguments are those of `minimize`."""
    point = manifold.retract(state.point, state.direction, state.step_size)
    (value, terms), full = jax.value_and_grad(_total_and_terms, 1, has_aux=True)(objective, point)
    value, gradient = value.astype(point.dtype), manifold.project(point, full)
    scaled = manifold.project(point, precondition(gradient)) if precondition else gradient
    is_stationary = _dot(gradient, gradient) <= jnp.square(tolerance) * _dot(full, full)
    is_finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
    status = jnp.where(is_stationary, Status.CONVERGED, Status.RUNNING)
    trial = _Trial(point, value, gradient, scaled, jnp.where(is_finite, status, Status.NOT_FINITE))

    decrease = -state.step_size * _dot(state.gradient, state.direction)
    is_lower = (state.value - value > _SUFFICIENT_DECREASE * decrease) & is_finite
    # Directions stay conjugate only near the line's minimum, so a first try far from it is
    # corrected once, by the secant rule.
    heading = manifold.transport(state.point, state.direction, state.step_size, state.direction)
    slope_left = _ratio(-state.step_size * _dot(gradient, heading), decrease)
    is_far = (jnp.abs(slope_left) > _SLOPE_LEFT) & (state.tries == 0)
    corrected = state.step_size / jnp.clip(1 - slope_left, 0.1, 10)
    retry = _choose(
        is_lower,
        state._replace(step_size=corrected, tries=state.tries + 1),
        _backtrack(state, value, decrease),
    )
    is_accepted = (is_lower & ~is_far) | (state.iterations < 0)
    following = _choose(is_accepted, _advance(state, trial, manifold, beta_rule), retry)
    return following, Info(value, state.step_size, is_accepted, terms)


def minimize(
    objective: Objective,
    start: Rows,
    manifold: Manifold,
    *,
    max_iterations: int = 100,
    tolerance: ArrayLike = 1e-6,
    beta_rule: BetaRule = hybrid_beta,
    precondition: Callable[[Rows], Rows] | None = None,
) -> Solution:
    """Minimises `objective` over `manifold`. Works under `jit` and `vmap`.

    Args:
        objective: a differentiable function of the point. It may give named terms, which are added.
        start: any matrix; the search begins at the nearest feasible one.
        manifold: the feasible set.
        max_iterations: the most steps to accept. Static.
        tolerance: stop once the tangent gradient's norm is at most this share of the full one's.
            The solver also stops where the decrease on offer is lost in rounding.
        beta_rule: how much of the last direction goes into the next.
        precondition: a positive semidefinite map of the gradient. A tangent projection follows it.
    """

    def take_step(carry: tuple[State, Any]) -> tuple[State, Any]:
        options: dict[str, Any] = {"beta_rule": beta_rule, "precondition": precondition}
        state, info = step(objective, carry[0], manifold, tolerance=tolerance, **options)
        is_new = info.is_accepted & (jnp.arange(max_iterations + 1) >= state.iterations)
        record = functools.partial(jnp.where, is_new)
        return state, jax.tree.map(record, (state.value, info.terms), carry[1])

    def goes_on(carry: tuple[State, Any]) -> Array:
        return (carry[0].status == Status.RUNNING) & (carry[0].iterations < max_iterations)

    first = init(start, manifold)
    _, terms = jax.eval_shape(functools.partial(_total_and_terms, objective), first.point)
    blank = jax.tree.map(lambda x: jnp.zeros(max_iterations + 1, x.dtype), (first.value, terms))
    last, histories = lax.while_loop(goes_on, take_step, (first, blank))
    status = jnp.where(last.status == Status.RUNNING, Status.MAX_ITERATIONS, last.status)
    return Solution(last.point, last.value, status, last.iterations, *histories)
