"""The forward pass: Ŷ = D * S(Ω_L * ... S(Ω₁ * X, λ₁) ..., λ_L), then a pixel shuffle."""

import math
from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from deepcam_jax.errors import InputError
from deepcam_jax.model.architecture import margins
from deepcam_jax.model.convolution import Features, correlate
from deepcam_jax.model.parameters import Layer, Model, Parameters

AnyArray = TypeVar("AnyArray", np.ndarray, jax.Array)


@jax.custom_jvp
def soft_threshold(responses: Features, thresholds: Float[Array, " channels"]) -> Features:
    """S_λ(z) = sign(z) · max(|z| - λ, 0), with one λ for each index of the first axis."""
    limit = jnp.expand_dims(thresholds, range(1, responses.ndim))
    return responses - jnp.clip(responses, -limit, limit)


@soft_threshold.defjvp
def _soft_threshold_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # Written in terms of the output, which the next layer keeps in any case.
    output = soft_threshold(*primals)
    limit, limit_change = (
        jnp.expand_dims(x[1], range(1, output.ndim)) for x in (primals, tangents)
    )
    active = (output != 0) | (limit == 0)
    return output, jnp.where(active, tangents[0], 0) - jnp.sign(output) * limit_change


def analyse(layers: Sequence[Layer], features: Features) -> Features:
    """Xᵢ = S(Ωᵢ * Xᵢ₋₁, λᵢ) for each layer in turn. Nothing is padded, so the maps shrink."""
    for layer in layers:
        features = soft_threshold(correlate(features, layer.atoms), layer.thresholds)
    return features


def predict(parameters: Parameters, tiles: Features) -> Features:
    """The s² sub-images of the part of each one-channel tile that has a whole receptive field."""
    return correlate(analyse(parameters.layers, tiles), parameters.synthesis)


def shuffle(sub_images: AnyArray) -> AnyArray:
    """[s², batch, height, width] to [batch, s · height, s · width]."""
    phases, batch, height, width = sub_images.shape
    scale = math.isqrt(phases)
    grid = sub_images.reshape(scale, scale, batch, height, width)
    return grid.transpose(2, 3, 0, 4, 1).reshape(batch, height * scale, width * scale)


def unshuffle(images: AnyArray, scale: int) -> AnyArray:
    """The inverse of `shuffle`."""
    batch, height, width = len(images), images.shape[1] // scale, images.shape[2] // scale
    grid = images.reshape(batch, height, scale, width, scale)
    return grid.transpose(2, 4, 0, 1, 3).reshape(scale * scale, batch, height, width)


def reach(layers: Sequence[Layer]) -> int:
    """How many rows and columns `analyse` loses."""
    return sum(layer.atoms.shape[-2] - 1 for layer in layers)


def apply(
    parameters: Parameters | Model, luma: Float[Array, "batch height width"]
) -> Float[Array, "batch s*height s*width"]:
    """Enlarges a batch of luma images, mirrored at their edges. Pure: for `jit` and `grad`.

    It computes in float64 if JAX has that enabled, and the model or the images are of that type.
    """
    parameters = parameters.parameters if isinstance(parameters, Model) else parameters
    if jnp.ndim(luma) != 3 or jnp.issubdtype(jnp.result_type(luma), jnp.unsignedinteger):
        raise InputError(
            f"`apply` takes floats in [0, 1] as [batch, height, width], not "
            f"{jnp.result_type(luma)} as {jnp.shape(luma)}; `upscale` takes any image"
        )
    margin = margins(reach(parameters.layers) + parameters.synthesis.shape[1])
    padded = jnp.pad(luma, ((0, 0), margin, margin), mode="symmetric")
    return shuffle(predict(parameters, padded[None]))
