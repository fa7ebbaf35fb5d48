"""Random pairs of low- and high-resolution tiles."""

import dataclasses
import zlib
from typing import Any, NamedTuple, Self

import numpy as np

from deepcam_jax.data.pool import Patch, Pool, Pools
from deepcam_jax.images import dihedral
from deepcam_jax.model.architecture import margins
from deepcam_jax.model.forward import unshuffle
from deepcam_jax.model.operations import box_mean
from deepcam_jax.recipes.recipe import BaseRecipe


class Tiles(NamedTuple):
    """Inputs with a margin of context, and the true sub-images of what lies within it.

    They are NumPy arrays when drawn, and JAX arrays inside a compiled step.
    """

    inputs: Any  # [inputs, count, side + field - 1, side + field - 1]
    targets: Any  # [outputs, count, side, side], with NaN where they are masked
    weights: Any = None  # the factor of each target's error

    def split(self, parts: int) -> list["Tiles"]:
        arrays = (np.array_split(array, parts, axis=-3) for array in self if array is not None)
        return [Tiles(*map(np.ascontiguousarray, some)) for some in zip(*arrays, strict=True)]

    def seen_by(self, field: int) -> "Tiles":
        """With only the margin that a smaller receptive field needs."""
        side = self.targets.shape[-1]
        start = margins(self.inputs.shape[-1] - side + 1)[0] - margins(field)[0]
        within = slice(start, start + side + field - 1)
        return Tiles(self.inputs[..., within, within], *self[1:])


def named_rng(seed: int, *names: object) -> np.random.Generator:
    """A stream for each use, so that no draw depends on what ran, or was resumed, before it."""
    return np.random.default_rng([seed, *(zlib.crc32(str(name).encode()) for name in names)])


@dataclasses.dataclass(frozen=True, eq=False)
class Sampler:
    """Takes turned patches from a pool at any offset, and lays their pairs out as tiles."""

    pool: Pool
    recipe: BaseRecipe

    def changed(self, **keys: Any) -> "Sampler":
        return Sampler(self.pool, self.recipe.replace(**keys, match_noise=False))

    def draw(self, count: int, side: int, field: int, *stream: object) -> Tiles:
        """`count` tiles for a model of receptive field `field`. `stream` names the draw."""
        recipe, pool, fold = self.recipe, self.pool, self.recipe.folding
        rng, areas = named_rng(recipe.sampling_seed, *stream), pool.areas
        before, after = (margin * fold for margin in margins(field))

        def patch_of(index: int) -> Patch:
            (turn, *shares), piece = rng.random(3), pool.pieces[index]
            if recipe.flips:
                symmetry = pool.symmetries[int(turn * len(pool.symmetries))]
                piece = piece.map(lambda pixels: dihedral.turned(pixels, symmetry))
            core = side * fold * (recipe.scale if piece.input is None else 1)
            room = np.maximum(np.subtract(piece.coarse.shape[:2], core - 1), 1)
            return Patch(piece, (room * shares).astype(int), side * fold, before, after)

        patches = list(map(patch_of, rng.choice(len(areas), count, p=areas / areas.sum())))
        return as_tiles(*pool.make_pairs(patches, recipe, rng), recipe, before)


def as_tiles(inputs: np.ndarray, targets: np.ndarray, recipe: BaseRecipe, margin: int) -> Tiles:
    """From [count, height, width, channels]. Inputs begin `margin` pixels before their targets."""
    fold = recipe.folding
    # A flat model is indifferent to the level, and float32 sums are better without it.
    if recipe.keep_flat:
        image = inputs[..., : targets.shape[3]]  # a view, without any guides
        level = image.mean(axis=(1, 2), keepdims=True)
        image -= level
        targets = targets - level
    arrays = [unshuffle(inputs, fold), unshuffle(targets, fold * recipe.scale)]
    if getattr(recipe, "loss", None) == "relative":
        core = slice(margin, margin + targets.shape[1])
        arrays += [unshuffle(relative_weights(inputs[:, core, core, :1], targets), fold)]
    return Tiles(*map(np.ascontiguousarray, arrays))


def relative_weights(inputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """One over the local deviation of the noise, so that a bright bead outvotes nothing dim.

    Some of the contrast counts as noise: in a clean tile, enough that the last trace of a change is
    not worth a model's effort. The scale puts the floor of `log_error` 20 dB under the noise.
    """
    noise = np.square(inputs - targets)
    contrast = box_mean(np.square(targets - box_mean(targets, 9)), 9)
    usual_noise, usual_contrast = (x.mean((1, 2), keepdims=True) for x in (noise, contrast**0.5))
    share = np.where(usual_noise > 0, 0.02, 0.5).astype("f")
    contrast += usual_contrast**2 * np.where(usual_noise > 0, 0.02, 1).astype("f")
    return np.sqrt(2e-3 / (box_mean(noise, 9) + usual_noise + share * contrast + 1e-12))


class Samples(NamedTuple):
    """Where a run's tiles come from."""

    training: Sampler
    held_out: Sampler

    @classmethod
    def of(cls, pools: Pools, recipe: BaseRecipe) -> Self:
        return cls(Sampler(pools.training, recipe), Sampler(pools.held_out, recipe))
