"""The forward pass: Ŷ = D * S(Ω_L * ... S(Ω₁ * X, λ₁) ..., λ_L), then a pixel shuffle."""

import functools
import math
from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from deepcam_jax.errors import InputError
from deepcam_jax.images import noise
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
    """The sub-images of the part of each tile that has a whole receptive field."""
    return correlate(analyse(parameters.layers, tiles), parameters.synthesis)


def shuffle(sub_images: AnyArray, channels: int = 1) -> AnyArray:
    """[channels · s², batch, height, width] to [batch, s · height, s · width, channels]."""
    phases, batch, height, width = sub_images.shape
    side = math.isqrt(phases // channels)
    grid = sub_images.reshape(channels, side, side, batch, height, width)
    return grid.transpose(3, 4, 1, 5, 2, 0).reshape(batch, height * side, width * side, channels)


def unshuffle(images: AnyArray, side: int) -> AnyArray:
    """The inverse of `shuffle`."""
    batch, height, width = len(images), images.shape[1] // side, images.shape[2] // side
    grid = images.reshape(batch, height, side, width, side, -1)
    return grid.transpose(5, 2, 4, 0, 1, 3).reshape(-1, batch, height, width)


def predict_images(parameters: Parameters, images: Array, fold: int, channels: int) -> Array:
    """`predict`, from and to [batch, height, width, channels]. `channels` are the output's."""
    return shuffle(predict(parameters, unshuffle(images, fold)), channels)


def reach(layers: Sequence[Layer]) -> int:
    """How many rows and columns `analyse` loses."""
    return sum(layer.atoms.shape[-2] - 1 for layer in layers)


def mirrored(images: Array | np.ndarray, before: int, after: int, multiple: int) -> Array:
    """Extends [batch, height, width, channels] to whole blocks, and by a margin beyond those."""
    sides = [(before, after + -side % multiple) for side in images.shape[1:3]]
    return jnp.pad(images, [(0, 0), *sides, (0, 0)], mode="symmetric")


def _whole(parameters: Parameters, images: Array, fold: int, channels: int) -> Array:
    before, after = margins(reach(parameters.layers) + parameters.synthesis.shape[1])
    padded = mirrored(images, before * fold, after * fold, fold)
    scale = math.isqrt(len(parameters.synthesis) // channels) // fold
    output = predict_images(parameters, padded, fold, channels)
    return output[:, : images.shape[1] * scale, : images.shape[2] * scale]


def _with_levels(model: Model, images: Array) -> Array:
    sizes, levels = model.architecture, model.levels
    run = functools.partial(
        _whole, model.parameters, fold=sizes.fold, channels=sizes.output_channels
    )
    values = levels.inputs.to_unit(images)
    if not levels.noise:
        return levels.outputs.from_unit(run(values))
    centred = values - values.mean(axis=(1, 2), keepdims=True)
    with jax.default_matmul_precision("highest"):
        energies = noise.block_energies(mirrored(centred, 0, 0, noise.BLOCK)[..., 0])
    gain, share = (x[:, None, None, None] for x in noise.gain_and_share(energies, levels.noise))
    return levels.outputs.from_unit(values + share * (run(centred * gain) / gain - centred))


def apply(
    parameters: Parameters | Model, luma: Float[Array, "batch height width *channels"]
) -> Float[Array, "batch s*height s*width *channels"]:
    """Runs a model on a batch of images, mirrored at their edges. Pure: for `jit` and `grad`.

    It computes in float64 if JAX has that enabled, and the model or the images are of that type.

    Args:
        parameters: a model. For one of a single channel and no `fold`, its parameters will do.
        luma: floats, with the model's channels last. One channel needs no axis.
    """
    images = jnp.asarray(luma)
    channels = (
        parameters.architecture.channels
        if isinstance(parameters, Model)
        else parameters.layers[0].atoms.shape[3]
    )
    if channels > 1 and not isinstance(parameters, Model):
        raise InputError("these parameters read several channels; give `apply` the whole model")
    is_shaped = images.shape[3:] == (channels,) or (images.ndim == 3 and channels == 1)
    if not is_shaped or jnp.issubdtype(images.dtype, jnp.unsignedinteger):
        raise InputError(
            f"`apply` takes floats as [batch, height, width{f', {channels}' * (channels > 1)}], "
            f"not {images.dtype} as {images.shape}; `upscale` and `restore` take any image"
        )
    stack = images.astype(jnp.result_type(images, float)).reshape(*images.shape[:3], channels)
    if isinstance(parameters, Model):
        output = _with_levels(parameters, stack)
    else:
        output = _whole(parameters, stack, fold=1, channels=1)
    return output[..., 0] if images.ndim == 3 and output.shape[3] == 1 else output
