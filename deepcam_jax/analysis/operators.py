"""H(Ω, l) and its adjoint on whole signals, without the matrix. Pure: for `jit` and `grad`."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from deepcam_jax.analysis._sampling import fits
from deepcam_jax.analysis.toeplitz import Shape, as_shape
from deepcam_jax.errors import InputError


def correlate(
    atoms: ArrayLike, signal: ArrayLike, filter_shape: int | Shape
) -> Float[Array, "m ..."]:
    """H x: the response of each filter at each position where it fits, with no padding.

    Args:
        atoms: one flattened filter in each row, as `convgoal` returns them.
        signal: one signal, with an axis for each side of a filter.
        filter_shape: as given to `convgoal`.
    """
    atoms, signal, shape = jnp.asarray(atoms), jnp.asarray(signal), as_shape(filter_shape)
    if atoms.shape[1:] != (math.prod(shape),) or not fits(shape, signal.shape):
        raise InputError(
            f"filters of shape {shape} need atoms of shape [count, {math.prod(shape)}] and a "
            f"signal that holds them, not {atoms.shape} and {signal.shape}"
        )
    dtype = jnp.result_type(atoms, signal, float)
    return lax.conv_general_dilated(
        signal.astype(dtype)[None, None],
        atoms.astype(dtype).reshape(-1, 1, *shape),
        window_strides=(1,) * len(shape),
        padding="VALID",
        precision=lax.Precision.HIGHEST,
    )[0]


def adjoint(
    atoms: ArrayLike, responses: ArrayLike, filter_shape: int | Shape
) -> Float[Array, "..."]:
    """Hᵀ z, for which ⟨H x, z⟩ = ⟨x, Hᵀ z⟩: the filters, each placed by its responses, summed."""
    atoms, responses, shape = jnp.asarray(atoms), jnp.asarray(responses), as_shape(filter_shape)
    if responses.ndim != 1 + len(shape) or len(responses) != len(atoms):
        raise InputError(
            f"responses of shape {responses.shape} are not those of {len(atoms)} filters of shape "
            f"{shape}; give what `correlate` returns"
        )
    dtype = jnp.result_type(atoms, responses, float)
    sides = [count + side - 1 for count, side in zip(responses.shape[1:], shape, strict=True)]
    transposed = jax.linear_transpose(
        lambda signal: correlate(atoms, signal, shape), jax.ShapeDtypeStruct(sides, dtype)
    )
    return transposed(responses.astype(dtype))[0]
