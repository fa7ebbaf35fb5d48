"""The forward pass: Ŷ = D * S(Ω_L * ... S(Ω₁ * X, λ₁) ..., λ_L) (Eq. 21), then a pixel shuffle."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from deepcam_jax.errors import InputError
from deepcam_jax.images.image import RGB, Roles, band_roles
from deepcam_jax.model import preprocessing
from deepcam_jax.model.architecture import across_scales, lost_rows, margins
from deepcam_jax.model.context import middle_and_others, with_neighbours
from deepcam_jax.model.convolution import Features, responses_of
from deepcam_jax.model.operations import Values, regrouped
from deepcam_jax.model.parameters import Layers, Model, OneSided, Parameters
from deepcam_jax.model.shipped import bicubic_model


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
    limit = jnp.expand_dims(primals[1], range(1, output.ndim))
    limit_change = jnp.expand_dims(tangents[1], range(1, output.ndim))
    active = (output != 0) | (limit == 0)
    return output, jnp.where(active, tangents[0], 0) - jnp.sign(output) * limit_change


def thresholded(responses: Features, thresholds: Float[Array, " channels"] | OneSided) -> Features:
    if isinstance(thresholds, OneSided):
        floors = thresholds.floors(len(responses))
        return jnp.maximum(responses, np.expand_dims(floors, tuple(range(1, responses.ndim))))
    return soft_threshold(responses, thresholds)


def _pooled(features: Features) -> Features:
    """The mean of each 2x2 block. An odd row or column is dropped."""
    channels, batch, height, width = features.shape
    whole = features[:, :, : height // 2 * 2, : width // 2 * 2]
    return whole.reshape(channels, batch, height // 2, 2, width // 2, 2).mean(axis=(3, 5))


def _joined(coarse: Features, skip: Features) -> Features:
    """The coarse features, each repeated 2x2 times, plus the part of `skip` at the same places."""
    start = skip.shape[2] // 2 - coarse.shape[2] + 1
    skip = skip[:, :, start:-start, start:-start]
    fine = coarse.repeat(2, axis=2).repeat(2, axis=3)
    return skip + fine[:, :, 1 : 1 + skip.shape[2], 1 : 1 + skip.shape[3]]


def analyse(layers: Layers, features: Features, see: Callable[[Features], object] = id) -> Features:
    """Xᵢ = S(Ωᵢ * Xᵢ₋₁, λᵢ) for each layer in turn (Eq. 19). Nothing is padded, so the maps shrink.

    `see` is shown each Xᵢ, at its own scale.
    """

    def layer(index: int, features: Features) -> Features:
        atoms, thresholds = layers[index]
        see(features := thresholded(responses_of(features, atoms), thresholds))
        return features

    return across_scales([layer.pooling for layer in layers], features, layer, _pooled, _joined)


def predict(parameters: Parameters, tiles: Features) -> Features:
    """The sub-images of the part of each tile that has a whole receptive field."""
    return responses_of(analyse(parameters.layers, tiles), parameters.synthesis)


def predict_tiles(parameters: Parameters, tiles: Features) -> Features:
    """`predict` for training, from tiles that have a margin for `Architecture.training_field`.

    Most of a one-sided U-Net's work would go on a margin as wide as its receptive field. So after
    the first layer its features wrap around the tile. Its residual is added to the input here.
    """
    layers, synthesis = parameters
    if not isinstance(layers[0].thresholds, OneSided):
        return predict(parameters, tiles)

    def wrapped(features: Features, padding: tuple[int, int]) -> Features:
        return jnp.pad(features, [(0, 0), (0, 0), padding, padding], "wrap")

    def layer(index: int, features: Features) -> Features:
        atoms, thresholds = layers[index]
        padded = wrapped(features, margins(atoms.shape[1]))
        return thresholded(responses_of(padded, atoms), thresholds) if index else features

    def joined(coarse: Features, skip: Features) -> Features:
        return skip + coarse.repeat(2, axis=2).repeat(2, axis=3)

    first, poolings = analyse(layers[:1], tiles), [layer.pooling for layer in layers]
    side = first.shape[2]
    last = across_scales(
        poolings, wrapped(first, (0, -side % max(poolings))), layer, _pooled, joined
    )
    residual = responses_of(last[:, :, :side, :side], synthesis)
    start, _ = margins(tiles.shape[2] - residual.shape[2] + 1)
    core = slice(start, start + residual.shape[2])
    return tiles[: len(synthesis), :, core, core] + residual


def shuffle[AnyArray: (np.ndarray, jax.Array)](sub_images: AnyArray, channels: int = 1) -> AnyArray:
    """[channels · s², batch, height, width] to [batch, s · height, s · width, channels]."""
    phases, batch, height, width = sub_images.shape
    side = math.isqrt(phases // channels)
    grid = sub_images.reshape(channels, side, side, batch, height, width)
    return grid.transpose(3, 4, 1, 5, 2, 0).reshape(batch, height * side, width * side, channels)


def unshuffle[AnyArray: (np.ndarray, jax.Array)](images: AnyArray, side: int) -> AnyArray:
    """The inverse of `shuffle`."""
    batch, height, width = len(images), images.shape[1] // side, images.shape[2] // side
    grid = images.reshape(batch, height, side, width, side, -1)
    return grid.transpose(5, 2, 4, 0, 1, 3).reshape(-1, batch, height, width)


def predict_images(parameters: Parameters, images: Array, fold: int, channels: int) -> Array:
    """`predict`, from and to [batch, height, width, channels]. `channels` are the output's."""
    return shuffle(predict(parameters, unshuffle(images, fold)), channels)


def reach(layers: Layers) -> int:
    """How many rows and columns `analyse` loses."""
    return lost_rows([x.atoms.shape[-2] for x in layers], [x.pooling for x in layers])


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


def _network(model: Model, images: Array) -> Array:
    sizes = model.architecture
    return _whole(model.parameters, images, sizes.fold, sizes.output_channels)


@jax.default_matmul_precision("highest")  # or a GPU would round the steps' products
def with_steps(
    model: Model, images: Values, network: Callable[[Model, Values], Values] = _network
) -> Values:
    """The output for whole images that have the model's channels, or are gray or RGB.

    For a model with context, they have the channels of each slice of a window in turn.
    """
    count, others = images.shape[3] // (slices := 2 * model.context + 1), ()
    if model.context:
        parts = np.split(np.eye(images.shape[3], dtype="f"), slices, axis=1)
        images, others = middle_and_others([images @ part for part in parts])
    roles: Roles = RGB if count == 3 else band_roles(count)

    def bypass(values: Values) -> Values:
        if model.scale == 1:
            return values
        planes = network(bicubic_model(model.scale), regrouped(values, 1))
        return regrouped(planes, values.shape[3])

    steps = preprocessing.for_channels(model.steps, roles, model.architecture)
    steps = with_neighbours(preprocessing.fitted_steps(steps, lambda: images), others)
    return preprocessing.run_steps(steps, images, functools.partial(network, model), bypass)


def _as_batch(images: Array, counts: list[int]) -> Array:
    """As floats with an axis of channels. Their number is one of `counts`, by default the first."""
    is_shaped = images.shape[3:] in [(n,) for n in counts] or (images.ndim, counts[0]) == (3, 1)
    if not is_shaped or jnp.issubdtype(images.dtype, jnp.unsignedinteger):
        wanted = "[batch, height, width" + (f", {counts[0]}]" if counts[0] > 1 else "]")
        cause = f"`apply` takes floats as {wanted}, not {images.dtype} as {images.shape}"
        raise InputError(f"{cause}; `upscale` and `restore` take any image")
    return images.astype(jnp.result_type(images, float)).reshape(*images.shape[:3], -1)


def apply(
    parameters: Parameters | Model, luma: Float[Array, "batch height width *channels"]
) -> Float[Array, "batch s*height s*width *channels"]:
    """Runs a model on a batch of images, mirrored at their edges. Pure: for `jit` and `grad`.

    It computes in float64 if JAX has that enabled, and the model or the images are of that type.

    Args:
        parameters: a model. For one of a single channel and no `fold`, its parameters will do.
        luma: floats, with their channels last: the model's, or gray or RGB. Gray needs no axis.
            A model with context N takes those of each of 2N + 1 slices in turn, for the middle one.
            "microscope" takes those, or a lone frame.
    """
    images = jnp.asarray(luma)
    if isinstance(parameters, Model):
        lacks_neighbours = math.prod(images.shape[3:]) % (2 * parameters.context + 1)
        model = parameters.for_lone_frames() if lacks_neighbours else parameters
        counts = [model.bands] if model.bands else [model.architecture.channels, 1, 3]
        output = with_steps(model, _as_batch(images, [n * (2 * model.context + 1) for n in counts]))
    elif parameters.layers[0].atoms.shape[3] == 1:
        output = _whole(parameters, _as_batch(images, [1]), fold=1, channels=1)
    else:
        raise InputError("these parameters read several channels; give `apply` the whole model")
    return output[..., 0] if images.ndim == 3 and output.shape[3] == 1 else output
