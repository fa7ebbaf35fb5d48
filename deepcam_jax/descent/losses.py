"""Losses of predicted sub-images and their targets, both [channels, tiles, height, width]."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np

from deepcam_jax.analysis._static import scalar_of
from deepcam_jax.data.scoring import Loss, squared_error
from deepcam_jax.errors import InputError
from deepcam_jax.model.forward import shuffle
from deepcam_jax.recipes.functions import function_name


def _tile_errors(prediction: jax.Array, target: jax.Array) -> jax.Array:
    return jnp.mean((prediction - target) ** 2, axis=(0, 2, 3))


def root_error(prediction: jax.Array, target: jax.Array) -> jax.Array:
    """The mean of each tile's root mean squared error, so that busy tiles outvote no others."""
    return jnp.mean(jnp.sqrt(_tile_errors(prediction, target) + 1e-6))


def log_error(prediction: jax.Array, target: jax.Array) -> jax.Array:
    """The mean of the log of each tile's mean squared error. Lowering it raises the mean PSNR."""
    return jnp.mean(jnp.log(_tile_errors(prediction, target) + 1e-5))


def balanced_error(prediction: jax.Array, target: jax.Array) -> jax.Array:
    """As `log_error`, but an error counts less beside much contrast.

    A tile's gradient grows with its contrast, so this gives all tiles gradients of about one size.
    """
    floor = 2e-3 * jnp.var(target, axis=(0, 2, 3)) + 1e-4
    return jnp.mean(jnp.log(_tile_errors(prediction, target) + floor))


@dataclasses.dataclass(frozen=True)
class Masked:
    """A loss that finds no error where the target is NaN."""

    loss: Loss

    def __call__(self, prediction: jax.Array, target: jax.Array) -> jax.Array:
        known = jnp.where(jnp.isnan(target), jax.lax.stop_gradient(prediction), target)
        return self.loss(prediction, known)


LOSSES: dict[str, Loss] = {
    "balanced": balanced_error,
    "squared": squared_error,
    "root": root_error,
    "log": log_error,
    "relative": log_error,  # of errors that `data.tiles.relative_weights` has weighted
}


@dataclasses.dataclass(frozen=True, eq=False)
class OwnLoss:
    """A user's function of images, [batch, height, width, channels], as a loss of sub-images."""

    function: Loss
    channels: int

    def __call__(self, prediction: jax.Array, target: jax.Array) -> jax.Array:
        images = shuffle(prediction, self.channels), shuffle(target, self.channels)
        use = "it is given (prediction, target), as [batch, height, width, channels]"
        return scalar_of(self.function, images, f"loss={function_name(self.function)}", use)

    def probe(self, side: int) -> float:
        """Its value on fixed tiles. It is an error unless that and its gradient are finite."""
        if not callable(self.function):
            message = f"loss must be a function of (prediction, target), not {self.function!r}"
            raise InputError(message)
        tiles = np.random.default_rng(0).uniform(0.3, 0.7, (2, self.channels, 2, side, side))
        value, gradient = jax.jit(jax.value_and_grad(self))(*tiles.astype(np.float32))
        if not (math.isfinite(value) and np.isfinite(gradient).all()):
            cause = f"loss={function_name(self.function)} gave NaN or infinity, or its gradient did"
            raise InputError(f"{cause}; guard any root, log or division in it")
        return float(value)
