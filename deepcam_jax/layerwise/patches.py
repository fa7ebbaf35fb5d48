"""The training data of one layer: its super-patches, small patches and true patches (Eq. 23)."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from deepcam_jax._members import each_member, over_members, shared
from deepcam_jax.data.tiles import Sampler
from deepcam_jax.model.forward import analyse, reach
from deepcam_jax.model.parameters import Layers
from deepcam_jax.recipes.recipe import Recipe


class LayerData(NamedTuple):
    """Patches are columns, in the order (row, column, channel), and each tile's are spread out."""

    super_patches: np.ndarray  # X_S, as [count, side, side, IPAD channels]
    ipad_patches: np.ndarray  # X, of the IPAD channels alone
    patches: np.ndarray  # X, [p² · channels, N]
    targets: np.ndarray  # Yⁱ, [p² · s², N]


def _windows(maps: np.ndarray, size: int, stride: int) -> np.ndarray:
    """[size, size, channels, count] from [channels, tiles, height, width]."""
    windows = sliding_window_view(maps, (size, size), axis=(2, 3))[:, :, ::stride, ::stride]
    return windows.transpose(4, 5, 0, 2, 3, 1).reshape(size, size, len(maps), -1)


def _columns(maps: np.ndarray, size: int, count: int) -> np.ndarray:
    windows = _windows(maps, size, size)
    return np.ascontiguousarray(windows.reshape(-1, windows.shape[-1])[:, :count])


def layer_data(layers: Layers, sampler: Sampler, recipe: Recipe) -> LayerData:
    """Samples each member's input to the layer that comes after `layers`."""
    index, architecture = len(layers), recipe.architecture
    size, super_size = architecture.filter_sizes[index], architecture.super_patch(index)
    count, side = recipe.batches * recipe.batch_patches, max(4 * size, super_size + 2)
    tile_count = max(-(-count // (side // size) ** 2), 256)
    inputs, targets, _ = shared(sampler.draw(tile_count, side, reach(layers) + 1, "patches", index))

    def cut(features: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if not np.isfinite(features).all():  # it has diverged, and LAPACK would raise for all
            features = np.zeros_like(features)
        preserved = features[: (architecture.input_width, *architecture.ipad_atoms)[index]]
        if recipe.sparsity == "squared" and not recipe.keep_flat:
            # That form outweighs h on a constant, and the IPAD would learn to lose the level.
            preserved = preserved - preserved.mean(axis=(2, 3), keepdims=True)
        super_patches = _windows(preserved[:, :2000], super_size, 2).transpose(3, 0, 1, 2)
        return super_patches, columns(preserved), columns(features)

    columns = functools.partial(_columns, size=size, count=count)
    features = over_members(analyse, tuple(layers), inputs) if layers else inputs
    return LayerData(*each_member(cut, features), each_member(columns, targets))
