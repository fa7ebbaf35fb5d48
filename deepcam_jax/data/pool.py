"""The training images, reduced to a pool of pieces whose size does not depend on their number."""

import dataclasses
import hashlib
import heapq
import logging
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from deepcam_jax.data import symmetry
from deepcam_jax.errors import InputError
from deepcam_jax.images import color, turns
from deepcam_jax.images.ranges import UNIT, Levels
from deepcam_jax.images.resize import resize
from deepcam_jax.recipes.recipe import BaseRecipe

_LOG = logging.getLogger(__name__)
_PIECE_SIDE = 512
_FLAT_RANGE = 1.5 / 255


class Example(NamedTuple):
    """A true image and its input, as [height, width, channels] and as they were stored.

    Where inputs are to be made, there is none, and the truth is in the model's range and channels.
    """

    truth: np.ndarray
    given: np.ndarray | None = None

    @property
    def coarse(self) -> np.ndarray:
        return self.truth if self.given is None else self.given

    def part(self, rows: slice, columns: slice) -> "Example":
        """The slices count pixels of the input, if there is one."""
        scale = len(self.truth) // len(self.coarse)
        fine = tuple(slice(one.start * scale, one.stop * scale) for one in (rows, columns))
        return Example(self.truth[fine], None if self.given is None else self.given[rows, columns])


@dataclasses.dataclass(frozen=True, eq=False)
class Pool:
    """Pieces of examples, with the levels of their values and the symmetries that they allow."""

    pieces: tuple[Example, ...]
    levels: Levels
    symmetries: tuple[int, ...]

    @property
    def areas(self) -> np.ndarray:
        return np.array([_area(piece) for piece in self.pieces])


class Pools(NamedTuple):
    """`fingerprint` identifies the pixels, so that a run is not resumed on other images."""

    training: Pool
    held_out: Pool
    fingerprint: str


def _area(piece: Example) -> int:
    return piece.truth.shape[0] * piece.truth.shape[1]


class _Reservoir:
    """Keeps a uniform random choice of the pieces offered, up to a number of pixels."""

    def __init__(self, pixels: int, rng: np.random.Generator) -> None:
        self._room, self._rng = pixels, rng
        self._kept: list[tuple[float, Example]] = []

    def offer(self, piece: Example) -> None:
        heapq.heappush(self._kept, (self._rng.random(), piece))
        self._room -= _area(piece)
        while self._room < 0 and len(self._kept) > 1:
            self._room += _area(heapq.heappop(self._kept)[1])

    def pieces(self) -> tuple[Example, ...]:
        return tuple(piece for _, piece in self._kept)


def _spans(length: int) -> list[slice]:
    parts = np.array_split(np.arange(length), -(-length // _PIECE_SIDE))
    return [slice(part[0], part[-1] + 1) for part in parts]


def _pieces(
    example: Example, zooms: tuple[float, ...], least_side: int, dtype: type
) -> Iterator[Example]:
    """Near-equal parts of an example, at each zoom. A zoom would change a real input's noise."""
    for rows in _spans(example.coarse.shape[0]):
        for columns in _spans(example.coarse.shape[1]):
            truth, given = example.part(rows, columns)
            if given is not None:
                if min(truth.shape[:2]) >= least_side:
                    yield Example(truth.copy(), given.copy())
                continue
            for zoom in zooms:
                height, width = (round(side * zoom) for side in truth.shape[:2])
                if min(height, width) >= least_side:
                    zoomed = resize(truth.astype(np.float32), (height, width))
                    yield Example(np.array(color.from_float(zoomed, dtype), order="C"))


def _strips(example: Example, quarters: int) -> tuple[Example, Example]:
    """Cuts across the longer side."""
    height, width = example.coarse.shape[:2]
    if width > height and example.given is None:
        return _strips(Example(example.truth.swapaxes(0, 1)), quarters)
    cut, rows, columns = max(height, width) * quarters // 4, slice(0, height), slice(0, width)
    if width > height:
        return example.part(rows, slice(0, cut)), example.part(rows, slice(cut, width))
    return example.part(slice(0, cut), columns), example.part(slice(cut, height), columns)


def _split(
    examples: Iterator[Example], share: float, rng: np.random.Generator
) -> Iterator[tuple[Example, bool]]:
    """Pairs each example with whether it is held out, without knowing how many will come.

    Every (1 / share)-th one is held out, from a random first one. If they end before that, a strip
    is cut from the last.
    """
    period = round(1 / share)
    first = int(rng.integers(period))
    example, index = next(examples, None), 0
    while example is not None:
        following = next(examples, None)
        if following is None and (index < first or index == 0):
            yield from zip(_strips(example, 3 if index == 0 else 2), (False, True), strict=True)
        else:
            yield example, index % period == first
        example, index = following, index + 1


def _fault(example: Example, least_side: int) -> str | None:
    if min(example.truth.shape[:2]) < least_side:
        return "small"
    if example.given is not None:
        return None if np.ptp(example.truth) else "flat"
    return "flat" if np.ptp(np.clip(example.truth, 0, 1)) < _FLAT_RANGE else None


def not_held_out(
    examples: Iterable[Example], recipe: BaseRecipe, least_side: int
) -> Iterator[Example]:
    """What `build_pools` would train on."""
    usable = (example for example in examples if not _fault(example, least_side))
    parts = _split(usable, recipe.held_out_share, np.random.default_rng(recipe.sampling_seed))
    return (example for example, is_held_out in parts if not is_held_out)


def build_pools(
    examples: Iterable[Example], recipe: BaseRecipe, least_side: int, levels: Levels
) -> Pools:
    """Reads the examples once, two at a time. Those under `least_side`, or flat, are skipped."""
    digest, counts = hashlib.sha256(), {"small": 0, "flat": 0}

    def usable() -> Iterator[Example]:
        for example in examples:
            if fault := _fault(example, least_side):
                counts[fault] += 1
                continue
            for pixels in example:
                digest.update(b"" if pixels is None else np.ascontiguousarray(pixels).data)
            yield example

    rng = np.random.default_rng(recipe.sampling_seed)
    reservoirs = _Reservoir(recipe.pool_pixels, rng), _Reservoir(recipe.pool_pixels // 4, rng)
    # A measured range leaves some values outside it, which 16 bits would clip.
    dtype = np.uint16 if levels.outputs == UNIT else np.float32
    for example, is_held_out in _split(usable(), recipe.held_out_share, rng):
        for piece in _pieces(example, recipe.zooms, least_side, dtype):
            reservoirs[is_held_out].offer(piece)

    training, held_out = (reservoir.pieces() for reservoir in reservoirs)
    skipped = (
        f"{counts['small']} smaller than a super-patch ({least_side}x{least_side} pixels) "
        f"and {counts['flat']} flat"
    )
    if not (training and held_out):
        cause = f"skipped {skipped}" if any(counts.values()) else "the images are too small"
        raise InputError(f"too little to learn from: {cause}; add larger images with detail")
    if any(counts.values()):
        _LOG.warning("skipped images: %s", skipped)
    is_paired = training[0].given is not None
    kept = symmetry.allowed(*zip(*training, strict=True)) if is_paired else turns.ALL
    return Pools(Pool(training, levels, kept), Pool(held_out, levels, kept), digest.hexdigest())
