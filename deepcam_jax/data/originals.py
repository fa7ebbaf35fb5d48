"""Examples from sharp, clean images, whose inputs the recipe or a user's function makes."""

import itertools
import logging
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from deepcam_jax.data import datasets, making, planes, symmetry
from deepcam_jax.data.corpus import Corpus, Examples, Sizes
from deepcam_jax.data.planes import Reading, thinned
from deepcam_jax.data.pool import Example, Pool, Pools, by_stack
from deepcam_jax.data.tiles import named_rng
from deepcam_jax.errors import InputError
from deepcam_jax.images import color, dihedral
from deepcam_jax.images.image import GRAY, Image, Role
from deepcam_jax.images.ranges import UNIT, Range, extremes, range_of
from deepcam_jax.images.resize import crop_to_multiple, resize
from deepcam_jax.model.preprocessing import Normalization, Steps, channel_steps
from deepcam_jax.recipes.functions import function_name
from deepcam_jax.recipes.recipe import BaseRecipe

_LOG = logging.getLogger(__name__)

_PREVIEW_IMAGES, _PREVIEW_VALUES = 32, 2**25
Degrade = Callable[[np.ndarray, np.random.Generator], np.ndarray]
_PROBE_SIDE = 120  # a multiple of every likely scale


def _with_channels(name: str, image: Image, channels: int) -> list[Image]:
    """Gray and RGB stand in for each other, and a model of one channel learns from each band."""
    pixels, count = image.pixels, len(image.roles)
    if channels == 1 and Role.BAND in image.roles:
        return [Image(band, "YXS", GRAY) for band in np.split(pixels, count, axis=2)]
    if count != channels and channels != 1 and (count, channels) != (1, 3):
        cure = f"set channels={count}"
        raise InputError(f"{name} has {count} channels, and the recipe has {channels}; {cure}")
    return [image._replace(pixels=np.broadcast_to(pixels, (*image.size, max(count, channels))))]


def _as_examples(
    images: Iterable[tuple[str, Image]], channels: int, value_range: Range
) -> Iterator[tuple[str, Example]]:
    outside = 0
    for stack, image in images:
        pixels = image.pixels[..., :1] if image.roles == GRAY else image.pixels
        if value_range != UNIT:
            pixels = value_range.to_unit(color.to_float(image.pixels, np.float64))
        outside += pixels.dtype.kind == "f" and np.mean(np.abs(pixels[::4, ::4] - 0.5) > 1.5) > 0.01
        values = color.stored_luma(pixels)[..., None] if channels == 1 else color.to_float(pixels)
        yield stack, Example(None, np.broadcast_to(values, (*image.size, channels)).astype("f"))
    if outside:
        message = "%d images lie far outside the range of the first; give all one range"
        _LOG.warning(message, outside)


class Originals(Corpus):
    """Sharp, clean images."""

    sizes: Sizes | None = None

    def examples(self, recipe: BaseRecipe) -> Examples:
        channels = recipe.output_channels or recipe.channels

        def read() -> Iterator[tuple[str, Image]]:
            reading = Reading(self._axes, channels, recipe.split_stacks)
            stacks = planes.by_stack(planes.named_planes(self._images, reading))
            for plane, image in planes.readable_planes(
                x for stack in stacks for x in thinned(stack)
            ):
                yield from ((plane.stack, x) for x in _with_channels(plane.name, image, channels))

        images, value_range = read(), UNIT
        preview, steps = list(itertools.islice(images, 1)), Steps()
        if preview and recipe.normalize and (first := preview[0][1]).dtype != np.uint8:
            measured: Iterable[tuple[str, Image]] = preview
            if isinstance(self._images, Iterator):  # it can be read only once
                count = min(_PREVIEW_VALUES // first.pixels.size, _PREVIEW_IMAGES)
                preview += itertools.islice(images, count)
            else:
                measured, preview, images = itertools.chain(preview, images), [], read()
            found = (extremes(image.pixels) for _, image in measured)
            if (value_range := range_of(found, first.dtype, first.roles)) != UNIT:
                steps = (Normalization(value_range, value_range, first.dtype.name),)
        examples = _as_examples(itertools.chain(preview, images), channels, value_range)
        steps += channel_steps(recipe.scale, recipe.channels, channels)
        return Examples(by_stack(examples), steps)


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
        kept = symmetry.allowed_symmetries(training)
        return pools._replace(
            training=Pool(training, making.given, kept), held_out=Pool(held_out, making.given, kept)
        )
