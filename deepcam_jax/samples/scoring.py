"""The PSNR that guides learning: over one fixed set of tiles."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from deepcam_jax._members import each_member, over_chunks, shared
from deepcam_jax._parallel import on_cpu
from deepcam_jax.images.metrics import decibels
from deepcam_jax.model.forward import predict
from deepcam_jax.samples.tiles import Sampler, Tiles

Predictor = Callable[[Any, Any], jax.Array]

_TILES, _SIDE, _TILES_A_CHUNK = 192, 24, 4


def score_tiles(sampler: Sampler, field: int) -> Tiles:
    """Their targets are the same for every `field`."""
    plain = Sampler(sampler.pool, sampler.recipe.replace(max_contrast=1))
    return plain.draw(_TILES, _SIDE, field, "score")


def _mean_squared_error(weights: Any, tiles: Tiles, *, predictor: Predictor) -> jax.Array:
    return jnp.mean((predictor(weights, tiles.inputs) - tiles.targets) ** 2)


def _psnr(errors: list[np.ndarray]) -> np.ndarray:
    error = float(np.mean(errors))
    return np.array(decibels(error) if math.isfinite(error) else math.nan)


def psnrs(weights: Any, tiles: Tiles, predictor: Predictor = predict) -> np.ndarray:
    """The score of each member's weights, or NaN."""
    chunks = shared(tiles).split(_TILES // _TILES_A_CHUNK if on_cpu() else 1)
    errors = over_chunks(
        _mean_squared_error, weights, chunks.__getitem__, len(chunks), predictor=predictor
    )
    return each_member(_psnr, list(errors))
