"""The shipped Gaussian denoiser as a pure function of an image and a noise level."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from deepcam_jax.errors import InputError
from deepcam_jax.images import color
from deepcam_jax.model.forward import apply
from deepcam_jax.model.operations import box_mean
from deepcam_jax.model.parameters import Model
from deepcam_jax.model.shipped import load

_MOST_DETAIL, _MOST_SWING = 2.5, 30  # what the network has learned, in deviations of the noise


@jax.jit
def denoise(images: ArrayLike, sigma: ArrayLike) -> jax.Array:
    """Removes white Gaussian noise of a known strength. Pure: for `jit`, `vmap` and `grad`.

    Args:
        images: [batch, height, width], or that with channels last, in any units. Three are RGB.
        sigma: the noise's standard deviation in those units: one, or one for each image.
    """
    values, sigma = jnp.asarray(images, jnp.result_type(images, float)), jnp.asarray(sigma)
    lacks_batch = values.ndim == 3 and values.shape[2] <= 4 < values.shape[1]
    if values.ndim not in (3, 4) or lacks_batch or sigma.size not in (1, len(values)):
        cause = f"and one sigma or one each, not shapes {values.shape} and {sigma.shape}"
        raise InputError(f"`denoise` takes a batch of pictures, such as image[None], {cause}")
    model, stack = load("denoise"), values.reshape(*values.shape[:3], -1)
    network = Model(model.architecture, model.parameters, steps=())  # which measures no noise
    mixing = color.OPPONENT if stack.shape[3] == 3 else jnp.eye(stack.shape[3])
    with jax.default_matmul_precision("highest"):
        planes = (stack - box_mean(box_mean(stack, 27), 27)) @ mixing.T
        energy = ((planes - box_mean(planes, 3)) / _MOST_DETAIL) ** 2 + (planes / _MOST_SWING) ** 2
        # Where the picture is cleaner than any that the network saw, it is treated as if it had
        # more noise, and then changed in proportion to the variance, by Tweedie's formula.
        variance = jnp.reshape(sigma, (-1, 1, 1, 1)) ** 2
        treated = jnp.sqrt(jnp.maximum(variance, box_mean(box_mean(energy, 9), 9)) + 1e-24)
        scaled = planes * (model.levels.noise / treated)
        each = jax.vmap(lambda x: apply(network, x), in_axes=3, out_axes=3)
        change = (each(scaled) - scaled) * (variance / treated / model.levels.noise)
        return values + (change @ mixing).reshape(values.shape)
