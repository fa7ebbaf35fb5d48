"""Overlapping patches, and the gradient features that SC, ANR and A+ share."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import correlate1d

from deepcam_jax.data.originals import Originals
from deepcam_jax.images import color
from deepcam_jax.images.resize import crop_to_multiple, enlarge, shrink
from deepcam_jax.recipes.recipe import BaseRecipe

PATCH_SIDE = 3  # in input pixels
_CHUNK = 4096


def cut(image: np.ndarray, side: int, stride: int) -> np.ndarray:
    """The image's square patches, as [rows, columns, side²]."""
    windows = sliding_window_view(image, (side, side))[::stride, ::stride]
    return windows.reshape(*windows.shape[:2], side * side)


def paste(patches: np.ndarray, side: int, stride: int) -> np.ndarray:
    """The inverse of `cut`, averaging where patches overlap."""
    height, width = ((count - 1) * stride + 1 for count in patches.shape[:2])
    total, counts = np.zeros((2, height + side - 1, width + side - 1), np.float32)
    for index, (i, j) in enumerate(np.ndindex(side, side)):
        total[i : i + height : stride, j : j + width : stride] += patches[..., index]
        counts[i : i + height : stride, j : j + width : stride] += 1
    return total / counts


def in_chunks(function: Callable[[np.ndarray], object], rows: np.ndarray) -> Iterator[object]:
    """`function` of chunks of one shape, so that it compiles once. The last is padded."""
    for start in range(0, len(rows), _CHUNK):
        chunk = rows[start : start + _CHUNK]
        yield function(np.pad(chunk, ((0, _CHUNK - len(chunk)), (0, 0))))


def map_rows(function: Callable[[np.ndarray], object], rows: np.ndarray) -> np.ndarray:
    """`function` of each vector along the last axis."""
    flat = rows.reshape(-1, rows.shape[-1])
    results = np.concatenate([np.asarray(chunk) for chunk in in_chunks(function, flat)])
    return results[: len(flat)].reshape(*rows.shape[:-1], -1)


def gradient_features(enlarged: np.ndarray, scale: int) -> np.ndarray:
    """Patches of first and halved second differences, across and down, with taps `scale` apart."""
    first, second = np.zeros(scale + 1), np.zeros(2 * scale + 1)
    first[::scale], second[::scale] = (1, -1), (0.5, -1, 0.5)
    maps = (correlate1d(enlarged, taps, axis) for taps in (first, second) for axis in (1, 0))
    return np.concatenate([cut(plane, PATCH_SIDE * scale, scale) for plane in maps], axis=2)


def training_pairs(
    images: Sequence[np.ndarray], scale: int, zooms: tuple[float, ...], samples: int, seed: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """About `samples` features and details (true less bicubic), a piece of image at a time."""
    recipe = BaseRecipe(zooms=zooms, pool_pixels=100_000_000, normalize=False)
    pools = Originals(images).pools(recipe, PATCH_SIDE * scale)
    # These methods choose nothing by score, so they learn from the held-out images too.
    pieces = [piece.target[..., 0] for piece in pools.training.pieces + pools.held_out.pieces]
    share = samples * scale**2 / sum(piece.size for piece in pieces)
    rng = np.random.default_rng(seed)
    for piece in pieces:
        truth = color.to_float(crop_to_multiple(piece, scale))
        enlarged = enlarge(shrink(truth, scale), scale)
        features = gradient_features(enlarged, scale)
        chosen = rng.random(features.shape[:2]) < share
        yield features[chosen], cut(truth - enlarged, PATCH_SIDE * scale, scale)[chosen]


def add_details(
    luma: np.ndarray, scale: int, pca: np.ndarray, details: Callable[[np.ndarray], object]
) -> np.ndarray:
    """Bicubic, plus the averaged patches that `details` predicts from the reduced features."""
    enlarged = enlarge(luma, scale)
    patches = map_rows(details, gradient_features(enlarged, scale) @ pca)
    return enlarged + paste(patches, PATCH_SIDE * scale, scale)
