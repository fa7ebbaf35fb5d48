"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of the gradient's row and column covariances."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float

from deepcam_jax.analysis._linalg import unbatched_on_cpu

_LONGEST_ROTATED_SIDE = 1024
_eigenvectors = unbatched_on_cpu(lambda matrix: jnp.linalg.eigh(matrix)[1])


@jax.custom_batching.custom_vmap
def _unbatched(condition: Array) -> Array:
    """For a condition that all lanes of a `vmap` share. Without this, `cond` runs both branches."""
    return condition


_unbatched.def_vmap(lambda lanes, is_batched, conditions: (conditions.any(), False))


class _Side(NamedTuple):
    covariance: Float[Array, "n n"]
    basis: Float[Array, "n n"]


class _Moments(NamedTuple):
    """For one array, seen as a matrix of first axis by the rest. A side of None is not rotated."""

    mean: Float[Array, "m n"]
    rotated_square: Float[Array, "m n"]
    rows: _Side | None
    columns: _Side | None


class SoapState(NamedTuple):
    step: Array
    moments: list[_Moments]


def _start(array: Array) -> _Moments:
    zeros = jnp.zeros_like(array).reshape(len(array), -1)
    rows, columns = (
        _Side(jnp.zeros((n, n), array.dtype), jnp.eye(n, dtype=array.dtype))
        if array.ndim > 1 and n <= _LONGEST_ROTATED_SIDE
        else None
        for n in zeros.shape
    )
    return _Moments(zeros, zeros, rows, columns)


def _rotate(matrix: Array, moments: _Moments, back: bool = False) -> Array:
    if moments.rows is not None:
        matrix = (moments.rows.basis if back else moments.rows.basis.T) @ matrix
    if moments.columns is not None:
        matrix = matrix @ (moments.columns.basis.T if back else moments.columns.basis)
    return matrix


def _refresh(moments: _Moments) -> _Moments:
    """New eigenbases. The second moments are carried over as the variances of a diagonal model."""
    square, sides = moments.rotated_square, []
    for side in (moments.rows, moments.columns):
        if side is not None:
            size = jnp.maximum(jnp.trace(side.covariance), jnp.finfo(square.dtype).tiny)
            basis = _eigenvectors(side.covariance / size)
            square = jnp.square(basis.T @ side.basis) @ square
            side = side._replace(basis=basis)
        square = square.T
        sides.append(side)
    return _Moments(moments.mean, square, *sides)


def scale_by_soap(
    b1: float = 0.95, b2: float = 0.99, refresh_every: int = 40, eps: float = 1e-15
) -> optax.GradientTransformation:
    """Like `optax.scale_by_adam`, which it equals for vectors."""

    def track(side: _Side | None, gradient: Array) -> _Side | None:
        if side is None:
            return None
        return side._replace(covariance=b2 * side.covariance + (1 - b2) * gradient @ gradient.T)

    def accumulate(gradient: Array, moments: _Moments) -> _Moments:
        gradient = gradient.reshape(moments.mean.shape)
        mean = b1 * moments.mean + (1 - b1) * gradient
        square = b2 * moments.rotated_square + (1 - b2) * _rotate(gradient, moments) ** 2
        rows, columns = track(moments.rows, gradient), track(moments.columns, gradient.T)
        return _Moments(mean, square, rows, columns)

    def direction(moments: _Moments, count: Array) -> Array:
        mean = _rotate(moments.mean, moments) / (1 - b1**count)
        deviation = jnp.sqrt(moments.rotated_square / (1 - b2**count))
        return _rotate(mean / (deviation + eps), moments, back=True)

    def init(params: optax.Params) -> SoapState:
        return SoapState(jnp.zeros((), jnp.int32), [_start(x) for x in jax.tree.leaves(params)])

    def update(
        updates: optax.Updates, state: SoapState, params: optax.Params | None = None
    ) -> tuple[optax.Updates, SoapState]:
        gradients, structure = jax.tree.flatten(updates)
        count = state.step + 1
        moments = [accumulate(*pair) for pair in zip(gradients, state.moments, strict=True)]
        pairs = zip(gradients, moments, strict=True)
        steps = [direction(tracked, count).reshape(gradient.shape) for gradient, tracked in pairs]
        is_due = _unbatched((count % refresh_every == 0) | (count == refresh_every // 8))
        moments = lax.cond(is_due, lambda: list(map(_refresh, moments)), lambda: moments)
        return jax.tree.unflatten(structure, steps), SoapState(count, moments)

    return optax.GradientTransformation(init, update)
