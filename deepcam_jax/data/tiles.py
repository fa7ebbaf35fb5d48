"""Random pairs of low- and high-resolution tiles."""

import dataclasses
import zlib
from typing import Any, NamedTuple, Self

import numpy as np

from deepcam_jax.data.pool import Example, Pool, Pools
from deepcam_jax.images import color, degradations, resize, turns
from deepcam_jax.model.architecture import margins
from deepcam_jax.model.forward import unshuffle
from deepcam_jax.model.preprocessing import prepared, prepared_targets
from deepcam_jax.recipes.recipe import BaseRecipe


class Tiles(NamedTuple):
    """Inputs with a margin of context, and the true sub-images of what lies within it.

    They are NumPy arrays when drawn, and JAX arrays inside a compiled step.
    """

    inputs: Any  # [inputs, count, side + field - 1, side + field - 1]
    targets: Any  # [outputs, count, side, side]

    def split(self, parts: int) -> list["Tiles"]:
        halves = (np.array_split(array, parts, axis=-3) for array in self)
        return [Tiles(*map(np.ascontiguousarray, pair)) for pair in zip(*halves, strict=True)]

    def seen_by(self, field: int) -> "Tiles":
        """With only the margin that a smaller receptive field needs."""
        side = self.targets.shape[-1]
        start = margins(self.inputs.shape[-1] - side + 1)[0] - margins(field)[0]
        within = slice(start, start + side + field - 1)
        return Tiles(self.inputs[..., within, within], self.targets)


def named_rng(seed: int, *names: object) -> np.random.Generator:
    """A stream for each use, so that no draw depends on what ran, or was resumed, before it."""
    return np.random.default_rng([seed, *(zlib.crc32(str(name).encode()) for name in names)])


@dataclasses.dataclass(frozen=True, eq=False)
class Sampler:
    """Cuts tiles from a pool at any offset, turns them, and makes any inputs that they lack."""

    pool: Pool
    recipe: BaseRecipe

    def changed(self, **keys: Any) -> "Sampler":
        return Sampler(self.pool, self.recipe.replace(**keys, match_noise=False))

    def draw(self, count: int, side: int, field: int, *stream: object) -> Tiles:
        """`count` tiles for a model of receptive field `field`. `stream` names the draw."""
        recipe, fold = self.recipe, self.recipe.folding
        rng = named_rng(recipe.sampling_seed, *stream)
        areas = self.pool.areas
        chosen = [self.pool.pieces[i] for i in rng.choice(len(areas), count, p=areas / areas.sum())]
        cut = self._made if chosen[0].input is None else self._stored
        before, after = (margin * fold for margin in margins(field))
        inputs, targets = cut(chosen, before, side * fold, after, rng)
        # A flat model is indifferent to the level, and float32 sums are better without it.
        level = inputs.mean(axis=(1, 2), keepdims=True) if recipe.keep_flat else 0
        halves = unshuffle(inputs - level, fold), unshuffle(targets - level, fold * recipe.scale)
        return Tiles(*map(np.ascontiguousarray, halves))

    def _made(
        self, pieces: list[Example], before: int, side: int, after: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Inputs and targets as [count, height, width, channels]. Sizes are in input pixels."""
        recipe, scale, count = self.recipe, self.recipe.scale, len(pieces)
        before, after = before + resize.KERNEL_RADIUS, after + resize.KERNEL_RADIUS
        offsets = np.arange(-before * scale, (side + after) * scale)
        places = (self._place(piece, side * scale, rng) for piece in pieces)
        truth = color.to_float(np.stack([_crop(one.target, at, offsets) for one, at in places]))
        for low, high in ((1, recipe.max_contrast), (recipe.min_contrast, 1)):
            if low < high:
                gains = rng.uniform(low, high, (count, 1, 1, 1)).astype(np.float32)
                truth = (truth - 0.5) * gains + 0.5
        small = degradations.degrade(truth.transpose(1, 2, 0, 3), scale, recipe.degradation, rng)
        within = slice(resize.KERNEL_RADIUS, -resize.KERNEL_RADIUS)
        core = slice(before * scale, (before + side) * scale)
        return small[within, within].transpose(2, 0, 1, 3), truth[:, core, core]

    def _stored(
        self, pieces: list[Example], before: int, side: int, after: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        scale, steps, count = self.recipe.scale, self.pool.steps, len(pieces)
        places = [self._place(piece, side, rng) for piece in pieces]
        inputs = [_crop(one.coarse, at, np.arange(-before, side + after)) for one, at in places]
        targets = [_crop(one.target, at * scale, np.arange(side * scale)) for one, at in places]
        x = prepared(steps, color.to_float(np.stack(inputs)))
        y = prepared_targets(steps, color.to_float(np.stack(targets)))
        each = len(x) // count  # where the steps part the channels, one stands for its tile
        chosen = np.arange(count) * each + rng.integers(each, size=count)
        return x[chosen], y[chosen]

    def _place(
        self, piece: Example, core: int, rng: np.random.Generator
    ) -> tuple[Example, np.ndarray]:
        """The piece, turned; and the top left of a core of this side."""
        turn, *shares = rng.random(3)
        if self.recipe.flips:
            chosen = self.pool.symmetries[int(turn * len(self.pool.symmetries))]
            piece = piece.map(lambda pixels: turns.turned(pixels, chosen))
        room = np.maximum(np.subtract(piece.coarse.shape[:2], core - 1), 1)
        return piece, (room * shares).astype(int)


def _crop(pixels: np.ndarray, corner: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The square at `offsets` from a corner, mirrored beyond the edges."""
    (top, left), size = corner + offsets[0], len(offsets)
    if min(top, left) >= 0 and top + size <= pixels.shape[0] and left + size <= pixels.shape[1]:
        return pixels[top : top + size, left : left + size]
    rows, columns = (resize.mirror(corner[axis] + offsets, pixels.shape[axis]) for axis in (0, 1))
    return pixels[rows[:, None], columns]


class Samples(NamedTuple):
    """Where a run's tiles come from."""

    training: Sampler
    held_out: Sampler

    @classmethod
    def of(cls, pools: Pools, recipe: BaseRecipe) -> Self:
        return cls(Sampler(pools.training, recipe), Sampler(pools.held_out, recipe))
