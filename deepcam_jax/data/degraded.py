"""Examples from originals, whose inputs a user's function makes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from deepcam_jax.data import datasets, making, symmetry
from deepcam_jax.data.corpus import Sizes
from deepcam_jax.data.originals import Originals
from deepcam_jax.data.pool import Example, Pool, Pools
from deepcam_jax.data.tiles import named_rng
from deepcam_jax.errors import InputError
from deepcam_jax.images import color, dihedral
from deepcam_jax.images.resize import crop_to_multiple, resize
from deepcam_jax.recipes.functions import function_name
from deepcam_jax.recipes.recipe import BaseRecipe

Degrade = Callable[[np.ndarray, np.random.Generator], np.ndarray]
_PROBE_SIDE = 120  # a multiple of every likely scale


class Degraded(Originals):
    """Making one tries `degrade` on a small picture with the recipe's channels.

    `probe` is a number that changes when the function does.
    """

    def __init__(
        self, images: datasets.Images, degrade: Degrade, recipe: BaseRecipe, axes: str | None = None
    ) -> None:
        super().__init__(images, axes=axes)
        if not callable(degrade):
            raise InputError(f"degrade must be a function of (image, rng), not {degrade!r}")
        self.name = function_name(degrade)
        self._degrade, channels = degrade, recipe.output_channels or recipe.channels
        rng = np.random.default_rng(0)
        texture = resize(rng.random((30, 30, channels), np.float32), (_PROBE_SIDE,) * 2) - 0.5
        dark, bright = (self._input(texture / 3 + x, np.random.default_rng(0)) for x in (0.3, 0.7))
        self.sizes = Sizes(_PROBE_SIDE // len(dark), dark.shape[2], channels)
        self.probe = float(np.mean(bright * rng.random(bright.shape)))
        middle = slice(len(dark) // 4, -(len(dark) // 4) or None)
        means = [image[middle, middle].mean(axis=(0, 1)) for image in (dark, bright)]
        keeps_channels = dark.shape[2] == channels
        self._is_affine = keeps_channels and np.allclose(means, [[0.3], [0.7]], atol=0.03)

    def _input(self, original: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """What the function makes of an original, checked."""
        name, shape = f"degrade={self.name}", original.shape
        try:
            made = np.atleast_3d(result := self._degrade(original.copy(), rng))
        except (TypeError, ValueError, IndexError) as error:
            cause = str(error).partition("\n")[0]
            raise InputError(
                f"{name} failed on an image of shape {shape}: {cause}; it is given (image, rng), "
                "at any size and with the recipe's channels"
            ) from error
        scale = self.sizes.scale if self.sizes else shape[0] // max(len(made), 1)
        channels = self.sizes.channels if self.sizes else made.shape[-1]
        enlarged = (*np.multiply(made.shape[:2], scale), *made.shape[2:])
        if np.ndim(result) < 2 or not made.size or enlarged != (*shape[:2], channels):
            raise InputError(
                f"{name} made shape {np.shape(result)} of {shape}; return [height, width, "
                "channels], with both sides divided by one whole number throughout"
            )
        if made.dtype.kind != "f" or not np.isfinite(made).all():
            found = "NaN or infinity" if made.dtype.kind == "f" else f"{made.dtype} values"
            raise InputError(f"{name} gave {found}; return finite floats, in the image's units")
        return made.astype(np.float32)

    def is_affine(self, recipe: BaseRecipe) -> bool:
        return bool(self._is_affine)

    def pools(self, recipe: Any, *arguments: Any, **keywords: Any) -> Pools:
        """Each piece is degraded whole, in as many of its flips and turns as the pool can hold."""
        pools = super().pools(recipe, *arguments, **keywords)
        copies = np.clip(recipe.pool_pixels // pools.training.areas.sum(), 1, len(dihedral.ALL))

        def examples(pool: Pool, purpose: str) -> tuple[Example, ...]:
            rng, made = named_rng(recipe.sampling_seed, "degrade", purpose), []
            for _, original, *_ in pool.pieces:
                chosen = (
                    rng.permutation(dihedral.ALL)[:copies] if recipe.flips else [dihedral.UNTURNED]
                )
                for turn in chosen:
                    target = crop_to_multiple(dihedral.turned(original, turn), recipe.scale)
                    made.append(Example(self._input(color.to_float(target), rng), target))
            return tuple(made)

        training = examples(pools.training, "training")
        held_out = examples(pools.held_out, "held out")
        kept = symmetry.allowed(training)
        return pools._replace(
            training=Pool(training, making.given, kept), held_out=Pool(held_out, making.given, kept)
        )
