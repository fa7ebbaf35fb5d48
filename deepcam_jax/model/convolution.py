"""Correlation without padding: by matrix products on a CPU, and natively elsewhere."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from deepcam_jax._parallel import on_cpu

Features = Float[Array, "channels batch height width"]
Atoms = Float[Array, "m p p channels"]


def _windows(features: Features, rows: int, columns: int) -> Features:
    """Every rows x columns window, as channels in the order (row, column, channel)."""
    height, width = features.shape[2] - rows + 1, features.shape[3] - columns + 1
    return jnp.concatenate(
        [features[:, :, i : i + height, j : j + width] for i, j in np.ndindex(rows, columns)]
    )


def _shifted_sum(products: Features, rows: int, columns: int) -> Features:
    """Adds the rows · columns groups of channels, each read at the offset of its tap."""
    height, width = products.shape[2] - rows + 1, products.shape[3] - columns + 1
    taps = zip(jnp.split(products, rows * columns), np.ndindex(rows, columns), strict=True)
    first, *rest = [tap[:, :, i : i + height, j : j + width] for tap, (i, j) in taps]
    return sum(rest, first)


def by_products(features: Features, atoms: Atoms) -> Features:
    """One matrix product, between shifted copies of the input and a shifted sum of the output.

    The work is the same however the taps are shared out between the two, so they are shared to
    move the least memory: all before a widening layer, and all after a narrowing one.
    """
    count, size, _, channels = atoms.shape
    rows, columns = min(
        [(size, size), (1, size), (1, 1)],
        key=lambda before: channels * math.prod(before) + count * size**2 // math.prod(before),
    )
    windows = _windows(features, rows, columns)
    grouped = atoms.reshape(count, size // rows, rows, size // columns, columns, channels)
    matrix = grouped.transpose(1, 3, 0, 2, 4, 5).reshape(-1, len(windows))
    products = jnp.dot(matrix, windows.reshape(len(windows), -1), precision=lax.Precision.HIGHEST)
    return _shifted_sum(products.reshape(-1, *windows.shape[1:]), size // rows, size // columns)


def natively(features: Features, atoms: Atoms) -> Features:
    """In full float32, unless `jax.default_matmul_precision` allows a GPU or a TPU to round."""
    return lax.conv_general_dilated(
        features,
        atoms,
        window_strides=(1, 1),
        padding="VALID",
        dimension_numbers=("CNHW", "OHWI", "CNHW"),
        precision=jax.config.values["jax_default_matmul_precision"] or "highest",
    )


@jax.jit
def responses_of(features: Features, atoms: Atoms) -> Features:
    """The response of each atom at each position where it fits."""
    dtype = jnp.result_type(features, atoms)
    operands = features.astype(dtype), atoms.astype(dtype)
    return lax.platform_dependent(
        *operands, cpu=by_products if on_cpu() else natively, default=natively
    )
