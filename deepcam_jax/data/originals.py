"""Examples from sharp, clean images, whose inputs the recipe makes tile by tile."""

import itertools
import logging
from collections.abc import Iterable, Iterator

import numpy as np

from deepcam_jax.data import planes
from deepcam_jax.data.corpus import Corpus, Examples, Sizes
from deepcam_jax.data.planes import Reading
from deepcam_jax.data.pool import Example, by_stack
from deepcam_jax.data.thinning import thinned
from deepcam_jax.errors import InputError
from deepcam_jax.images import color
from deepcam_jax.images.image import GRAY, Image, Role
from deepcam_jax.images.ranges import UNIT, Range, extremes, range_of
from deepcam_jax.model.preprocessing import Normalization, Steps, channel_steps
from deepcam_jax.recipes.recipe import BaseRecipe

_LOG = logging.getLogger(__name__)
_PREVIEW_IMAGES, _PREVIEW_VALUES = 32, 2**25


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
