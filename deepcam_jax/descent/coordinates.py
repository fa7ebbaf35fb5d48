"""The coordinates in which gradient descent moves a model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from deepcam_jax.model.architecture import Architecture
from deepcam_jax.model.flatness import make_flat
from deepcam_jax.model.parameters import Layer, OneSided, Parameters, Tensor, as_layers, from_arrays

# Directions with less than this share of the mean energy are not stretched any further.
_ENERGY_FLOOR = 1e-3


class Reparameterization(NamedTuple):
    """An array as a function of the offset that is optimised: origin + rates · (offset @ basis)."""

    origin: Tensor
    rates: Tensor  # one for each atom
    basis: Tensor | None = None

    def place(self, offset: jax.Array) -> jax.Array:
        rows = offset.reshape(len(offset), -1)
        rows = rows if self.basis is None else rows @ self.basis
        return (rows * self.rates[:, None]).reshape(offset.shape) + self.origin


# One for each array of a model, in the order of `jax.tree.leaves`.
Reparameterizations = tuple[Reparameterization, ...]


def plain(
    ipad_atoms: tuple[int, ...], ipad_rate: float, parameters: Parameters, threshold_rate: ArrayLike
) -> Reparameterizations:
    """Steps in the parameters' own coordinates, with other rates for IPADs and thresholds."""
    reparams = []
    for (atoms, thresholds), ipad in zip(parameters.layers, ipad_atoms, strict=True):
        rates = np.where(np.arange(len(atoms)) < ipad, ipad_rate, 1).astype(np.float32)
        reparams.append(Reparameterization(atoms, rates))
        if not isinstance(thresholds, OneSided):
            reparams.append(Reparameterization(thresholds, np.full_like(rates, threshold_rate)))
    rates = np.ones(len(parameters.synthesis), np.float32)
    return *reparams, Reparameterization(parameters.synthesis, rates)


def whitening(gram: np.ndarray) -> np.ndarray:
    """B with B G Bᵀ ≈ I: in its coordinates every step changes the responses by as much."""
    floor = _ENERGY_FLOOR * np.trace(gram) / len(gram) + 1e-12
    try:
        factor = np.linalg.cholesky(gram + floor * np.eye(len(gram)))
    except np.linalg.LinAlgError:
        return np.full(gram.shape, np.nan, np.float32)
    basis = scipy.linalg.solve_triangular(factor, np.eye(len(gram)), lower=True, check_finite=False)
    return basis.astype(np.float32)


def whitened_layer(
    ipad: int, ipad_rate: float, layer: Layer, gram: np.ndarray, threshold_rate: float
) -> Reparameterizations:
    """Steps in proportion to each atom's responses, given the Gram matrix of its input patches."""
    rows = np.asarray(layer.atoms).reshape(len(layer.atoms), -1)
    gram = gram.reshape(rows.shape[1], -1)
    rates = np.sqrt(np.maximum(np.sum(rows @ gram * rows, axis=1), 0)).astype(np.float32)
    rates[:ipad] *= ipad_rate
    thresholds = Reparameterization(layer.thresholds, np.float32(threshold_rate) * rates)
    return Reparameterization(layer.atoms, rates, whitening(gram)), thresholds


def whitened_synthesis(synthesis: Tensor, gram: np.ndarray) -> Reparameterization:
    """Steps in proportion to the errors of super-resolution, which are a few 8-bit levels."""
    basis = whitening(gram.reshape(synthesis[0].size, -1))
    return Reparameterization(synthesis, np.full(len(synthesis), 0.02, np.float32), basis)


def zero_offsets(reparams: Reparameterizations) -> tuple[np.ndarray, ...]:
    return tuple(np.zeros_like(reparam.origin) for reparam in reparams)


def place(
    offsets: tuple[jax.Array, ...],
    reparams: Reparameterizations,
    sizes: Architecture | None = None,
    keep_flat: bool = False,
) -> Parameters:
    """The parameters at `offsets`. Pooled layers need the `sizes`, as does `keep_flat`."""
    *arrays, synthesis = map(Reparameterization.place, reparams, offsets)
    if sizes and sizes.one_sided:
        return make_flat(from_arrays([*arrays, synthesis], sizes), sizes)
    # Reflected at zero, where `abs` would have no gradient to leave by.
    thresholds = [jnp.where(values >= 0, values, -values) for values in arrays[1::2]]
    layers = as_layers(zip(arrays[::2], thresholds, strict=True), sizes.pooling if sizes else ())
    parameters = Parameters(layers, synthesis)
    return make_flat(parameters, sizes) if sizes and keep_flat else parameters
