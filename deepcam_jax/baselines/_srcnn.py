"""SRCNN: Dong, Loy, He and Tang (2014). Three convolutions on the bicubic enlargement."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from deepcam_jax._members import lone_result, shared
from deepcam_jax.data.originals import Originals
from deepcam_jax.data.scoring import squared_error
from deepcam_jax.data.tiles import Samples
from deepcam_jax.descent import end_to_end, loop, starts
from deepcam_jax.inference.tiling import at_once, in_tiles, tile_shape
from deepcam_jax.model.convolution import Features, responses_of
from deepcam_jax.model.forward import predict, shuffle, unshuffle
from deepcam_jax.model.parameters import Parameters
from deepcam_jax.model.shipped import bicubic_model
from deepcam_jax.recipes.batch import Recipes
from deepcam_jax.recipes.recipe import FinetuneRecipe

_SHAPES = ((64, 9, 9, 1), (32, 1, 1, 64), (1, 5, 5, 32))
_RADIUS = 6  # in output pixels
_Network = tuple[Mapping[str, Any], Parameters]  # the weights, and the bicubic model before them


def _margin(scale: int) -> int:
    return 2 + math.ceil(_RADIUS / scale)


def _enlarge(network: _Network, inputs: Features) -> jax.Array:
    weights, bicubic = network
    features = shuffle(predict(bicubic, inputs))[None, ..., 0] - 0.5
    spare = -_RADIUS % math.isqrt(len(bicubic.synthesis))
    features = features[..., spare : features.shape[2] - spare, spare : features.shape[3] - spare]
    for layer in range(len(_SHAPES)):
        features = jax.nn.relu(features) if layer else features
        features = responses_of(features, weights[f"filters.{layer}"])
        features += weights[f"biases.{layer}"][:, None, None, None]
    return features[0, ..., None] + 0.5


def _place(weights: Mapping[str, Any], bicubic: Parameters) -> _Network:
    return weights, bicubic


def _predict(model: tuple[None, _Network], inputs: Features) -> Features:
    return unshuffle(_enlarge(model[1], inputs), math.isqrt(len(model[1][1].synthesis)))


def learn(
    images: Sequence[np.ndarray], scale: int, seed: int, steps: int = 8_000
) -> dict[str, np.ndarray]:
    """With this project's optimiser, since the original's stochastic gradient descent took days."""
    recipe = FinetuneRecipe(scale=scale, seed=seed, steps=steps)
    recipe = recipe.replace(batch_tiles=8, tile_size=16, learning_rate=1e-3)
    recipe = recipe.replace(flips=False, zooms=(1.0,), keep_flat=False, normalize=False)
    rng, start = np.random.default_rng(seed), {}
    for layer, shape in enumerate(_SHAPES):
        start[f"filters.{layer}"] = starts.uniform_atoms(rng, shape)
        start[f"biases.{layer}"] = np.zeros(shape[0], np.float32)
    field = 2 * _margin(scale) + 1
    samples = Samples.of(Originals(images).pools(recipe, field * scale), recipe)
    task, bicubic = loop.Task(_place, _predict, loss=squared_error), bicubic_model(scale).parameters
    recipes = Recipes([recipe])
    reports = end_to_end.train(task, shared(start), shared(bicubic), field, samples, recipes)
    return lone_result(reports)[0]


@jax.jit
def _enlarge_tile(network: _Network, tile: jax.Array) -> jax.Array:
    return _enlarge(network, tile[None, None, ..., 0])[0]


def upscale(arrays: Mapping[str, np.ndarray], luma: np.ndarray, scale: int) -> np.ndarray:
    network, margin = (dict(arrays), bicubic_model(scale).parameters), _margin(scale)
    padded = np.pad(luma, margin, "symmetric")[..., None]
    run = functools.partial(_enlarge_tile, jax.device_put(network))
    field = 2 * margin + 1
    return in_tiles(at_once(run, field), padded, tile_shape(), field, scale)[..., 0]
