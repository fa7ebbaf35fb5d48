"""The training images, reduced to a pool of pieces whose size does not depend on their number."""

import dataclasses
import hashlib
import heapq
import itertools
import logging
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from deepcam_jax.data import symmetry
from deepcam_jax.errors import InputError
from deepcam_jax.images import color, dihedral
from deepcam_jax.images.noise_model import NoiseModel
from deepcam_jax.images.ranges import UNIT
from deepcam_jax.images.resize import resize
from deepcam_jax.model.context import as_window
from deepcam_jax.model.preprocessing import Normalization, Steps
from deepcam_jax.recipes.recipe import BaseRecipe

_LOG = logging.getLogger(__name__)
_PIECE_SIDE = 512
_FLAT_RANGE = 1.5 / 255


class Example(NamedTuple):
    """An input and its target, as [height, width, channels]: integers, or floats from 0 to 1.

    The input is None if the recipe is to make it from the target.
    """

    input: np.ndarray | None
    target: np.ndarray
    steps: Steps | None = None  # in place of its pool's, if they are fitted to it
    others: tuple[np.ndarray, ...] = ()  # the input's neighbours in its stack
    noise: NoiseModel | None = None  # if it has no truth, and so is its own target

    @property
    def window(self) -> np.ndarray:
        """A gray input among its neighbours, as [slices, height, width]."""
        return np.stack(as_window(self.coarse, self.others))[..., 0]

    @property
    def coarse(self) -> np.ndarray:
        return self.target if self.input is None else self.input

    @property
    def area(self) -> int:
        return self.target.shape[0] * self.target.shape[1]

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Example":
        changed = None if self.input is None else function(self.input)
        others = tuple(map(function, self.others))
        return self._replace(input=changed, target=function(self.target), others=others)

    def part(self, *sides: slice) -> "Example":
        """Some rows and columns, which count pixels of the input if there is one."""
        scale = len(self.target) // len(self.coarse)
        fine = tuple(slice(span.start * scale, span.stop * scale) for span in sides)
        cut = None if self.input is None else self.input[sides]
        others = tuple(other[sides] for other in self.others)
        return self._replace(input=cut, target=self.target[fine], others=others)


class Patch(NamedTuple):
    """A square of an example, and a margin around it. Sizes are in pixels of its input."""

    example: Example
    corner: np.ndarray  # the top left of the square
    side: int
    before: int
    after: int

    @property
    def offsets(self) -> np.ndarray:
        """Those of its rows or its columns from the corner, with the margin."""
        return np.arange(-self.before, self.side + self.after)


Pair = tuple[np.ndarray, np.ndarray]  # inputs and targets, as [count, height, width, channels]
# What each source of examples supplies. The inputs have the patches' margins, and the targets none.
PairMaker = Callable[[list[Patch], BaseRecipe, np.random.Generator], Pair]
Stack = list[Example]  # planes of one scene, which must not fall on both sides of a split


def by_stack(examples: Iterable[tuple[str, Example]]) -> Iterator[Stack]:
    """Gathers neighbours whose stacks have one name."""
    return (
        [example for _, example in run] for _, run in itertools.groupby(examples, lambda x: x[0])
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Pool:
    """Pieces of examples, how their patches become pairs, and the symmetries they allow."""

    pieces: tuple[Example, ...]
    make_pairs: PairMaker
    symmetries: tuple[int, ...]

    @property
    def has_truth(self) -> bool:
        return self.pieces[0].noise is None

    @property
    def areas(self) -> np.ndarray:
        return np.array([piece.area for piece in self.pieces])


class Pools(NamedTuple):
    training: Pool
    held_out: Pool
    steps: Steps  # the model's
    fingerprint: str  # keeps a run from being resumed on other images
    flags: tuple[str, ...] = ()  # by which a command would name the images
    has_inputs: bool = False  # whether the user gave them
    noise: tuple[dict[str, float], ...] = ()  # of each channel, if there is no truth


class _Reservoir:
    """Keeps a uniform random choice of the pieces offered, up to a number of pixels."""

    def __init__(self, pixels: int, rng: np.random.Generator) -> None:
        self._room, self._rng = pixels, rng
        self.kept: list[tuple[float, Example]] = []

    def offer(self, piece: Example) -> None:
        heapq.heappush(self.kept, (self._rng.random(), piece))
        self._room -= piece.area
        while self._room < 0 and len(self.kept) > 1:
            self._room += heapq.heappop(self.kept)[1].area


def _spans(length: int) -> list[slice]:
    parts = np.array_split(np.arange(length), -(-length // _PIECE_SIDE))
    return [slice(part[0], part[-1] + 1) for part in parts]


def _pieces(
    example: Example, zooms: tuple[float, ...], least_side: int, dtype: type
) -> Iterator[Example]:
    """Near-equal parts of an example, at each zoom. A zoom would change a real input's noise."""
    for rows, columns in itertools.product(*map(_spans, example.coarse.shape[:2])):
        piece = example.part(rows, columns)
        if piece.input is None:
            for zoom in zooms:
                height, width = (round(side * zoom) for side in piece.target.shape[:2])
                if min(height, width) >= least_side:
                    zoomed = resize(piece.target.astype(np.float32), (height, width))
                    yield Example(None, np.array(color.from_float(zoomed, dtype), order="C"))
        elif min(piece.target.shape[:2]) >= least_side:
            yield piece.map(np.copy)


def _cut(stack: Stack, quarters: int, least_side: int) -> tuple[Stack, Stack]:
    """Two parts of a stack, cut across its planes' longer side; of tiny planes, along its depth."""
    height, width = stack[0].coarse.shape[:2]
    if width > height and stack[0].input is None:
        return _cut(
            [example.map(lambda x: x.swapaxes(0, 1)) for example in stack], quarters, least_side
        )
    least, length = -(-least_side * height // len(stack[0].target)), max(height, width)
    if length < 2 * least and len(stack) > 1:
        return stack[: len(stack) * quarters // 4], stack[len(stack) * quarters // 4 :]
    cut, across = min(length * quarters // 4, length - least), slice(0, min(height, width))
    halves = slice(0, cut), slice(cut, length)
    windows = [(across, along) if width > height else (along, across) for along in halves]
    first, second = ([example.part(*window) for example in stack] for window in windows)
    return first, second


def _split(
    stacks: Iterable[Stack], share: float, least_side: int, rng: np.random.Generator
) -> Iterator[tuple[Stack, bool]]:
    """Pairs each stack with whether it is held out, without knowing how many will come.

    Every (1 / share)-th one is held out, from a random first one. If they end before that, a part
    is cut from the last.
    """
    period = round(1 / share)
    first = int(rng.integers(period))
    with_next = itertools.pairwise(itertools.chain(filter(None, stacks), [[]]))
    for index, (stack, following) in enumerate(with_next):
        if not following and (index < first or index == 0):
            yield from zip(_cut(stack, 2 if index else 3, least_side), (False, True), strict=True)
        else:
            yield stack, index % period == first


def _fault(example: Example, least_side: int) -> str | None:
    if min(example.target.shape[:2]) < least_side:
        return "small"
    if example.input is not None:
        return None if np.ptp(example.target) else "flat"
    return "flat" if np.ptp(np.clip(example.target, 0, 1)) < _FLAT_RANGE else None


def not_held_out(stacks: Iterable[Stack], recipe: BaseRecipe, least_side: int) -> Iterator[Stack]:
    """What `build_pools` would train on."""
    usable = ([example for example in stack if not _fault(example, least_side)] for stack in stacks)
    rng = np.random.default_rng(recipe.sampling_seed)
    parts = _split(usable, recipe.held_out_share, least_side, rng)
    return (stack for stack, is_held_out in parts if not is_held_out)


def build_pools(
    stacks: Iterable[Stack], recipe: BaseRecipe, least_side: int, steps: Steps, maker: PairMaker
) -> Pools:
    """Reads the stacks once, two at a time. Examples under `least_side`, or flat, are skipped."""
    digest, counts = hashlib.sha256(), {"small": 0, "flat": 0}

    def is_usable(example: Example) -> bool:
        if fault := _fault(example, least_side):
            counts[fault] += 1
        for pixels in () if fault else (example.target, example.input):
            digest.update(b"" if pixels is None else np.ascontiguousarray(pixels).data)
        return not fault

    rng = np.random.default_rng(recipe.sampling_seed)
    reservoirs = _Reservoir(recipe.pool_pixels, rng), _Reservoir(recipe.pool_pixels // 4, rng)
    # A measured range leaves some values outside it, which 16 bits would clip.
    is_measured = any(isinstance(step, Normalization) and step.outputs != UNIT for step in steps)
    dtype = np.float32 if is_measured else np.uint16
    usable = (list(filter(is_usable, stack)) for stack in stacks)
    for stack, is_held_out in _split(usable, recipe.held_out_share, least_side, rng):
        for example in stack:
            for piece in _pieces(example, recipe.zooms, least_side, dtype):
                reservoirs[is_held_out].offer(piece)
    training, held_out = (tuple(piece for _, piece in reservoir.kept) for reservoir in reservoirs)
    small = f"{counts['small']} smaller than a super-patch ({least_side}x{least_side} pixels)"
    skipped = f"{small} and {counts['flat']} flat"
    if not (training and held_out):
        cause = f"skipped {skipped}" if any(counts.values()) else "the images are too small"
        raise InputError(f"too little to learn from: {cause}; add larger images with detail")
    if any(counts.values()):
        _LOG.warning("skipped images: %s", skipped)
    are_pairs = training[0].input is not None and training[0].noise is None
    kept = symmetry.allowed_symmetries(training) if are_pairs else dihedral.ALL
    pools = Pool(training, maker, kept), Pool(held_out, maker, kept)
    return Pools(*pools, steps, digest.hexdigest())
