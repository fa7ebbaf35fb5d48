"""The tiles on which layers are fitted: drawn afresh, or kept as the features of the last layer.

Tiles have a leading axis of members. `pending` are the layers that they have still to go through.
"""

import math
from collections.abc import Callable

import jax
import numpy as np

from deepcam_jax._members import over_chunks, shared
from deepcam_jax.data.tiles import Tiles, named_rng
from deepcam_jax.model.forward import analyse, reach
from deepcam_jax.model.parameters import Layer, Layers
from deepcam_jax.recipes.recipe import Recipe

TILE_SIDE = 24
_CHUNK_TILES = 8
Draw = Callable[..., Tiles]


class FreshTiles:
    """Each tile goes through every earlier layer, which suits a shallow model."""

    tiles_a_call = 1

    def __init__(self, draw: Draw) -> None:
        self._draw = draw
        self.pending: tuple[Layer, ...] = ()

    def move_past(self, layers: Layers) -> None:
        """Makes later tiles suit the layer that comes after these finished `layers`."""
        self.pending = tuple(layers)

    def tiles(self, field: int, count: int, block: int) -> Tiles:
        """Tiles for a new layer and its head, which together have a receptive field of `field`."""
        stream = "fit", len(self.pending), block
        return shared(self._draw(count, TILE_SIDE, reach(self.pending) + field, *stream))


class PooledTiles:
    """One pool goes through each layer once, so a step costs the same at any depth."""

    pending: tuple[Layer, ...] = ()
    tiles_a_call = 4  # on a CPU, where one tile through one layer is too little work for a call

    def __init__(self, draw: Draw, recipe: Recipe) -> None:
        overhang = max(recipe.head_size - recipe.synthesis_size, 0)
        field = recipe.architecture.receptive_field + overhang
        self._recipe, self._depth = recipe, 0
        indices = range(math.ceil(recipe.fit_pool / _CHUNK_TILES))
        self._chunks = [shared(draw(_CHUNK_TILES, TILE_SIDE, field, "pool", i)) for i in indices]

    def move_past(self, layers: Layers) -> None:
        chunks = self._chunks
        for layer in layers[self._depth :]:
            features = over_chunks(analyse, (layer,), lambda i: chunks[i].inputs, len(chunks))
            for index, own in enumerate(features):  # in place, so as not to hold two pools
                chunks[index] = chunks[index]._replace(inputs=np.asarray(own))
        self._depth = len(layers)

    def tiles(self, field: int, count: int, block: int) -> Tiles:
        needed, chosen = math.ceil(count / _CHUNK_TILES), []
        for turn in range(block * needed, (block + 1) * needed):
            epoch, place = divmod(turn, len(self._chunks))
            rng = named_rng(self._recipe.sampling_seed, "fit", self._depth, epoch)
            chosen.append(self._chunks[rng.permutation(len(self._chunks))[place]].seen_by(field))
        return jax.tree.map(lambda *parts: np.concatenate(parts, axis=2)[:, :, :count], *chosen)


TileSource = FreshTiles | PooledTiles


def tile_source(draw: Draw, recipe: Recipe) -> TileSource:
    return PooledTiles(draw, recipe) if recipe.fit_pool else FreshTiles(draw)
