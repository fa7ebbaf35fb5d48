"""A sweep's images: each member's pools, and the one set of held-out tiles that ranks them all."""

import functools
import logging
from collections.abc import Sequence

from deepcam_jax._members import shared
from deepcam_jax.data.corpus import Corpus
from deepcam_jax.data.pool import Pools
from deepcam_jax.data.scoring import psnrs, score_tiles
from deepcam_jax.data.tiles import Sampler, Tiles
from deepcam_jax.model.parameters import Model
from deepcam_jax.recipes.recipe import DATA_KEYS, BaseRecipe, EitherRecipe
from deepcam_jax.runs.members import Member

_LOG = logging.getLogger(__name__)
_SPLIT_KEYS = {"sampling_seed", "held_out_share"}
_PIECE_KEYS = {"pool_pixels", "zooms", "flips", "normalize", "split_stacks", *DATA_KEYS}
_PIECE_KEYS |= {"match_gains", "measure_noise", "one_sided", "context", "context_axis"}
_TILE_KEYS = BaseRecipe().to_dict().keys() - {"seed"}
_Pooling = tuple[BaseRecipe, int]  # all that decides the pools: some keys, and the least side


def _pooling(recipe: EitherRecipe) -> _Pooling:
    keys = {key: getattr(recipe, key) for key in _SPLIT_KEYS | _PIECE_KEYS}
    return BaseRecipe(**keys, keep_flat=False), recipe.least_image_side


class SweepData:
    """Members are ranked on what the base recipe holds out, so none may learn from that.

    A member that would split the images otherwise makes its split among the base's training images.
    """

    def __init__(
        self, corpus: Corpus, base: EitherRecipe, members: Sequence[Member], splits_apart: bool
    ) -> None:
        self._corpus, self._base, self._splits_apart = corpus, base, splits_apart
        self._is_split_swept = bool(_SPLIT_KEYS & members[0].settings.keys())
        self._field = max(member.recipe.architecture.training_field for member in members)
        self._base_pools = corpus.pools(*_pooling(base))
        self._pools = functools.lru_cache(maxsize=1)(self._make_pools)
        self._tiles = functools.cache(self._make_tiles)
        self._fingerprint = functools.cache(lambda pooling: self._pools(pooling).fingerprint)

    def pools(self, recipe: EitherRecipe) -> Pools:
        return self._pools(_pooling(recipe))

    def fingerprint(self, recipe: EitherRecipe) -> str:
        return self._fingerprint(_pooling(recipe))

    def score(self, model: Model, member: Member) -> float:
        if not member.settings.keys() & _TILE_KEYS:
            return float(model.provenance[-1]["held_out_psnr"])  # its own tiles are the base's
        recipe = member.recipe
        tiles = self._tiles(recipe.scale, recipe.keep_flat, recipe.folding, recipe.context)
        seen = tiles.seen_by(model.architecture.training_field)
        return float(psnrs(shared(model.parameters), seen)[0])

    def _make_pools(self, pooling: _Pooling) -> Pools:
        base = _pooling(self._base)
        if self._splits_apart or not self._is_split_swept:
            pools = self._base_pools if pooling == base else self._corpus.pools(*pooling)
            # A larger model skips more small images, which moves the split as well.
            if pools.fingerprint == self._base_pools.fingerprint and not self._is_split_swept:
                return pools
            if self._splits_apart:
                cause = "members of this older sweep may learn from the images that rank them"
                _LOG.warning("%s; for a fair ranking, sweep into a new folder", cause)
                return pools
        return self._corpus.pools(*pooling, within=base)

    def _make_tiles(self, scale: int, keep_flat: bool, fold: int, context: int) -> Tiles:
        """Drawn once, for the largest field, so that every member sees the same noise."""
        keys = {key: getattr(self._base, key) for key in _TILE_KEYS - {"match_noise"}}
        keys |= {"scale": scale, "keep_flat": keep_flat, "fold": fold, "context": context}
        pools, (base, least_side) = self._base_pools, _pooling(self._base)
        if context != base.context:  # the same pieces, with other neighbours
            pools = self._corpus.pools(base.replace(context=context), least_side)
        return score_tiles(Sampler(pools.held_out, BaseRecipe.from_dict(keys)), self._field)
