"""The PSNR that guides learning: over one fixed set of tiles."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from deepcam_jax._members import each_member, over_chunks, shared
from deepcam_jax._parallel import on_cpu
from deepcam_jax.data.tiles import Sampler, Tiles
from deepcam_jax.images.metrics import decibels, psnr
from deepcam_jax.images.resize import enlarge
from deepcam_jax.model.architecture import Architecture, margins
from deepcam_jax.model.forward import predict, shuffle

Predictor = Callable[[Any, Any], jax.Array]

_TILES, _SIDE, _TILES_A_CHUNK = 192, 24, 4


def score_tiles(sampler: Sampler, field: int) -> Tiles:
    """Their targets are the same for every `field` and `fold`."""
    plain = Sampler(sampler.pool, sampler.recipe.replace(max_contrast=1, min_contrast=1))
    return plain.draw(_TILES, _SIDE // plain.recipe.folding, field, "score")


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


def untouched(tiles: Tiles, sizes: Architecture) -> np.ndarray | None:
    """What doing nothing gives, or bicubic: [count, height, width, channels], like the targets."""
    if sizes.channels != sizes.output_channels:
        return None
    images, side = shuffle(tiles.inputs, sizes.channels), tiles.targets.shape[-1] * sizes.block
    start = margins(tiles.inputs.shape[-1] - tiles.targets.shape[-1] + 1)[0] * sizes.block
    enlarged = enlarge(np.moveaxis(images, 0, 2), sizes.scale)
    return np.moveaxis(enlarged[start : start + side, start : start + side], 2, 0)


def untouched_psnr(sampler: Sampler, sizes: Architecture) -> float | None:
    """The held-out score to beat. It is None if that is infinite, or has no meaning."""
    tiles = score_tiles(sampler, sizes.receptive_field)
    estimates = untouched(tiles, sizes)
    score = (
        math.inf if estimates is None else psnr(shuffle(tiles.targets, sizes.channels), estimates)
    )
    return score if math.isfinite(score) else None
