"""Random pairs of low- and high-resolution tiles."""

import dataclasses
import zlib
from typing import Any, NamedTuple, Self

import numpy as np

from deepcam_jax.images import color
from deepcam_jax.images.degradations import degrade
from deepcam_jax.images.resize import KERNEL_RADIUS, mirror
from deepcam_jax.model.architecture import margins
from deepcam_jax.model.forward import unshuffle
from deepcam_jax.recipes.recipe import BaseRecipe
from deepcam_jax.samples.pool import Pool, Pools


class Tiles(NamedTuple):
    """Inputs with a margin of context, and the s² true sub-images of what lies within it.

    They are NumPy arrays when drawn, and JAX arrays inside a compiled step.
    """

    inputs: Any  # [1, count, side + field - 1, side + field - 1]
    targets: Any  # [s², count, side, side]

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
    """Cuts tiles from a pool at any offset, then turns and degrades them as the recipe says."""

    pool: Pool
    recipe: BaseRecipe

    def draw(self, count: int, side: int, field: int, *stream: object) -> Tiles:
        """`count` tiles for a model of receptive field `field`. `stream` names the draw."""
        recipe, scale = self.recipe, self.recipe.scale
        rng = named_rng(recipe.sampling_seed, *stream)
        before, after = (margin + KERNEL_RADIUS for margin in margins(field))
        offsets = np.arange(-before * scale, (side + after) * scale)
        areas = self.pool.areas
        chosen = rng.choice(len(areas), count, p=areas / areas.sum())
        crops = [self._crop(self.pool.pieces[i], offsets, side * scale, rng) for i in chosen]
        truth = color.to_float(np.stack(crops))
        if recipe.max_contrast > 1:
            gains = rng.uniform(1, recipe.max_contrast, (count, 1, 1)).astype(np.float32)
            truth = (truth - 0.5) * gains + 0.5
        small = degrade(truth.transpose(1, 2, 0), scale, recipe.degradation, rng)
        within = slice(KERNEL_RADIUS, -KERNEL_RADIUS)
        core = slice(before * scale, (before + side) * scale)
        inputs, targets = small[within, within].transpose(2, 0, 1), truth[:, core, core]
        # A flat model is indifferent to the level, and float32 sums are better without it.
        level = inputs.mean(axis=(1, 2), keepdims=True) if recipe.keep_flat else 0
        return Tiles(np.ascontiguousarray(inputs - level)[None], unshuffle(targets - level, scale))

    def _crop(
        self, piece: np.ndarray, offsets: np.ndarray, core: int, rng: np.random.Generator
    ) -> np.ndarray:
        symmetry, down, across = rng.random(3)
        if self.recipe.flips:
            piece = np.rot90(piece.T if symmetry < 0.5 else piece, int(symmetry * 8))
        height, width = piece.shape
        top, left = int(down * max(height - core + 1, 1)), int(across * max(width - core + 1, 1))
        return piece[mirror(top + offsets, height)][:, mirror(left + offsets, width)]


class Samples(NamedTuple):
    """Where a run's tiles come from."""

    training: Sampler
    held_out: Sampler

    @classmethod
    def of(cls, pools: Pools, recipe: BaseRecipe) -> Self:
        return cls(Sampler(pools.training, recipe), Sampler(pools.held_out, recipe))
