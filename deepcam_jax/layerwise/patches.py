"""The training data of one layer: its super-patches, small patches and true patches."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from deepcam_jax.model.forward import analyse, reach
from deepcam_jax.model.parameters import Layer
from deepcam_jax.recipes.recipe import Recipe
from deepcam_jax.samples.context import Context

_analyse = jax.jit(analyse)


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


def layer_data(context: Context[Recipe], layers: Sequence[Layer]) -> LayerData:
    """Samples the input of the layer that comes after `layers`."""
    recipe, lane, index = context.recipe, context.lane, len(layers)
    architecture = recipe.architecture
    size, super_size = architecture.filter_sizes[index], architecture.super_patch(index)
    count, side = recipe.batches * recipe.batch_patches, max(4 * size, super_size + 2)
    tile_count = max(-(-count // (side // size) ** 2), 256)
    tiles = lane.share(
        lambda: context.training.draw(tile_count, side, reach(layers) + 1, "patches", index)
    )

    def cut(features: np.ndarray) -> LayerData:
        preserved = features[: (1, *architecture.ipad_atoms)[index]]
        if recipe.sparsity == "squared" and not recipe.keep_flat:
            # That form outweighs h on a constant, and the IPAD would learn to lose the level.
            preserved = preserved - preserved.mean(axis=(2, 3), keepdims=True)
        super_patches = _windows(preserved[:, :2000], super_size, 2).transpose(3, 0, 1, 2)
        maps = (preserved, features, tiles.targets)
        return LayerData(super_patches, *(_columns(one, size, count) for one in maps))

    if not layers:
        return lane.share(lambda: cut(tiles.inputs))
    return cut(np.asarray(lane.call(_analyse, tuple(layers), tiles.inputs)))
