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
from deepcam_jax.images import metrics, resize
from deepcam_jax.model.architecture import Architecture, margins
from deepcam_jax.model.forward import predict_tiles, shuffle
from deepcam_jax.model.parameters import Model

Predictor = Callable[[Any, Any], jax.Array]
Loss = Callable[[jax.Array, jax.Array], jax.Array]  # of a prediction and its target
_TILES, _SIDE, _TILES_A_CHUNK, _MOST_COVERS = 192, 24, 4, 3
_NOISY_TILES = 48, 96  # their number and side, since noisy targets take more pixels to average


def score_tiles(sampler: Sampler, field: int) -> Tiles:
    """The fixed tiles to score on. Their targets are the same for every `field` and `fold`."""
    plain = sampler.changed(max_contrast=1, min_contrast=1)
    count, side = (_TILES, _SIDE) if sampler.pool.has_truth else _NOISY_TILES
    if plain.recipe.one_sided:  # its tiles have little margin, so they must be large
        count, side = _TILES if plain.recipe.sensor_noise else _NOISY_TILES[0], _NOISY_TILES[1] - 4
    if plain.recipe.measure_noise or plain.recipe.one_sided:  # a small pool needs fewer tiles
        needed = _MOST_COVERS * sampler.pool.areas.sum() / side**2
        count = min(count, _TILES_A_CHUNK * math.ceil(needed / _TILES_A_CHUNK))
    return plain.draw(count, side // plain.recipe.folding, field, "score")


def _chunks(tiles: Tiles) -> list[Tiles]:
    return shared(tiles).split(tiles.targets.shape[1] // _TILES_A_CHUNK if on_cpu() else 1)


def squared_error(prediction: jax.Array, target: jax.Array) -> jax.Array:
    return jnp.mean((prediction - target) ** 2)


def tile_loss(weights: Any, tiles: Tiles, *, predictor: Predictor, loss: Loss) -> jax.Array:
    prediction = predictor(weights, tiles.inputs)
    if tiles.weights is None:
        return loss(prediction, tiles.targets)
    return loss(prediction * tiles.weights, tiles.targets * tiles.weights)


def losses(weights: Any, tiles: Tiles, predictor: Predictor, loss: Loss) -> np.ndarray:
    """The mean loss of each member's weights."""
    chunks = _chunks(tiles)
    static = {"predictor": predictor, "loss": loss}
    parts = over_chunks(tile_loss, weights, chunks.__getitem__, len(chunks), **static)
    return each_member(lambda chunk_losses: np.array(np.mean(chunk_losses)), list(parts))


def psnrs(weights: Any, tiles: Tiles, predictor: Predictor = predict_tiles) -> np.ndarray:
    """The score of each member's weights, or NaN."""
    errors = losses(weights, tiles._replace(weights=None), predictor, squared_error).tolist()
    return np.array(
        [metrics.decibels(error) if math.isfinite(error) else math.nan for error in errors]
    )


def untouched_psnr(sampler: Sampler, sizes: Architecture) -> float | None:
    """The score of doing nothing, or of bicubic. It is None if infinite, or without meaning."""
    if sizes.channels != sizes.output_channels:
        return None
    inputs, targets, _ = score_tiles(sampler, sizes.training_field)
    start = margins(sizes.training_field)[0] * sizes.block
    core = slice(start, start + targets.shape[-1] * sizes.block)
    images = shuffle(inputs[: sizes.image_width], sizes.channels)
    enlarged = resize.enlarge(np.moveaxis(images, 0, 2), sizes.scale)
    score = metrics.psnr(shuffle(targets, sizes.channels), np.moveaxis(enlarged[core, core], 2, 0))
    return score if math.isfinite(score) else None


def contrast_kept(sampler: Sampler, model: Model) -> float:
    """The share of the light of small objects that a model keeps, by the means of 8x8 blocks."""
    tiles, sizes = score_tiles(sampler, model.architecture.training_field), model.architecture
    parts = _chunks(tiles)
    chunks = over_chunks(
        predict_tiles, shared(model.parameters), lambda i: parts[i].inputs, len(parts)
    )
    (outputs,) = np.concatenate(list(chunks), axis=2)

    def contrasts(sub_images: np.ndarray) -> np.ndarray:
        images = np.moveaxis(shuffle(sub_images, sizes.output_channels), 0, 2)
        blocks = resize.resize(images, (len(images) // 8,) * 2, "box")
        return blocks - blocks.mean(axis=(0, 1))

    ours, true = contrasts(outputs), contrasts(tiles.targets)
    # Where the inputs have the targets' brightness, their product leaves out the targets' noise.
    seen = contrasts(tiles.seen_by(1).inputs[: sizes.image_width])
    expected = np.sum(seen * true) if sampler.recipe.keep_flat else np.sum(true**2)
    return float(np.sum(ours * true) / expected) if expected > 0 else 1.0
