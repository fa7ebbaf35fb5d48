"""The training images, reduced to a pool of luma whose size does not depend on their number."""

import collections
import dataclasses
import hashlib
import heapq
import logging
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from deepcam_jax.errors import InputError
from deepcam_jax.images import color
from deepcam_jax.images.resize import resize
from deepcam_jax.recipes.recipe import BaseRecipe

_LOG = logging.getLogger(__name__)
_PIECE_SIDE = 512
_FLAT_RANGE = 1.5 / 255


@dataclasses.dataclass(frozen=True, eq=False)
class Pool:
    """Pieces of images, as 16-bit luma."""

    pieces: tuple[np.ndarray, ...]

    @property
    def areas(self) -> np.ndarray:
        return np.array([piece.size for piece in self.pieces])


class Pools(NamedTuple):
    """`fingerprint` identifies the pixels, so that a run is not resumed on other images."""

    training: Pool
    held_out: Pool
    fingerprint: str


class _Reservoir:
    """Keeps a uniform random choice of the pieces offered, up to a number of pixels."""

    def __init__(self, pixels: int, rng: np.random.Generator) -> None:
        self._room, self._rng = pixels, rng
        self._kept: list[tuple[float, np.ndarray]] = []

    def offer(self, piece: np.ndarray) -> None:
        heapq.heappush(self._kept, (self._rng.random(), piece))
        self._room -= piece.size
        while self._room < 0 and len(self._kept) > 1:
            self._room += heapq.heappop(self._kept)[1].size

    def pool(self) -> Pool:
        return Pool(tuple(piece for _, piece in self._kept))


def _pieces(luma: np.ndarray, zooms: tuple[float, ...], least_side: int) -> Iterator[np.ndarray]:
    """Near-equal parts of the image at each zoom."""
    for band in np.array_split(luma, -(-luma.shape[0] // _PIECE_SIDE)):
        for part in np.array_split(band, -(-luma.shape[1] // _PIECE_SIDE), axis=1):
            for zoom in zooms:
                height, width = (round(side * zoom) for side in part.shape)
                if min(height, width) >= least_side:
                    zoomed = resize(part.astype(np.float32), (height, width))
                    yield np.ascontiguousarray(color.from_float(zoomed, np.uint16))


def _split(
    lumas: Iterator[np.ndarray], share: float, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, bool]]:
    """Pairs each image with whether it is held out, without knowing how many will come.

    Every (1 / share)-th image is held out, from a random first one. If the images end before that,
    a strip is cut from the last one.
    """
    period = round(1 / share)
    first = int(rng.integers(period))
    luma, index = next(lumas, None), 0
    while luma is not None:
        following = next(lumas, None)
        if following is None and (index < first or index == 0):
            upright = luma if luma.shape[0] >= luma.shape[1] else luma.T
            cut = len(upright) * (3 if index == 0 else 2) // 4
            yield from ((upright[:cut], False), (upright[cut:], True))
        else:
            yield luma, index % period == first
        luma, index = following, index + 1


def _usable(
    images: Iterable[np.ndarray], least_side: int, skipped: collections.Counter[str]
) -> Iterator[np.ndarray]:
    for image in images:
        luma = color.stored_luma(image).astype(np.float32, order="C")
        if min(luma.shape) < least_side:
            skipped["small"] += 1
        elif np.ptp(np.clip(luma, 0, 1)) < _FLAT_RANGE:
            skipped["flat"] += 1
        else:
            yield luma


def not_held_out(
    images: Iterable[np.ndarray], recipe: BaseRecipe, least_side: int
) -> Iterator[np.ndarray]:
    """What `build_pools` would train on, as gray images."""
    rng = np.random.default_rng(recipe.sampling_seed)
    parts = _split(_usable(images, least_side, collections.Counter()), recipe.held_out_share, rng)
    return (luma[..., None] for luma, is_held_out in parts if not is_held_out)


def build_pools(images: Iterable[np.ndarray], recipe: BaseRecipe, least_side: int) -> Pools:
    """Reads the images once, two at a time. Those under `least_side`, or flat, are skipped."""
    digest, counts = hashlib.sha256(), collections.Counter[str]()

    def usable() -> Iterator[np.ndarray]:
        for luma in _usable(images, least_side, counts):
            digest.update(luma.data)
            yield luma

    rng = np.random.default_rng(recipe.sampling_seed)
    training = _Reservoir(recipe.pool_pixels, rng)
    held_out = _Reservoir(recipe.pool_pixels // 4, rng)
    for luma, is_held_out in _split(usable(), recipe.held_out_share, rng):
        for piece in _pieces(luma, recipe.zooms, least_side):
            (held_out if is_held_out else training).offer(piece)

    skipped = (
        f"{counts['small']} smaller than a super-patch ({least_side}x{least_side} pixels) "
        f"and {counts['flat']} flat"
    )
    pools = Pools(training.pool(), held_out.pool(), digest.hexdigest())
    if not (pools.training.pieces and pools.held_out.pieces):
        cause = f"skipped {skipped}" if any(counts.values()) else "the images are too small"
        raise InputError(f"too little to learn from: {cause}; add larger images with detail")
    if any(counts.values()):
        _LOG.warning("skipped images: %s", skipped)
    return pools
