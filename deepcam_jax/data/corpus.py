"""What a run learns from: true images whose inputs it makes, or a user's pairs."""

import itertools
import logging
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from deepcam_jax.data import datasets, pairs
from deepcam_jax.data.pool import Example, Pools, build_pools
from deepcam_jax.errors import InputError
from deepcam_jax.images import color
from deepcam_jax.images.ranges import UNIT, Levels, extremes, range_of
from deepcam_jax.recipes.recipe import DATA_KEYS, BaseRecipe

_LOG = logging.getLogger(__name__)
_PREVIEW_IMAGES, _PREVIEW_VALUES = 32, 2**25
_MADE_INPUT_KEYS = (
    "kernels",
    "noise",
    "jpeg_quality",
    "match_noise",
    "linear_share",
    "round_inputs",
)


class Originals:
    """Sharp, clean images. Each tile's input is made as the recipe says."""

    scale: int | None = None

    def __init__(self, images: datasets.Images) -> None:
        self._images = images

    @property
    def flags(self) -> list[str]:
        return ["--images", datasets.describe(self._images)]

    def fitted(self, recipe: Any) -> Any:
        return recipe

    def check(self, recipe: Any) -> None:
        sizes = recipe.architecture
        if sizes.scale == 1 and not (recipe.noise or recipe.jpeg_quality):
            raise InputError(
                "at scale 1 the inputs would equal the images; give --inputs, or set noise"
            )
        if sizes.channels != sizes.output_channels:
            raise InputError("a model that changes the number of channels needs --inputs")

    def examples(self, recipe: BaseRecipe) -> tuple[Iterator[Example], Levels]:
        def read() -> Iterator[np.ndarray]:
            for name, pixels in datasets.training_images(self._images):
                yield _with_channels(name, pixels, recipe.channels)

        images, found, dtype = read(), [], np.dtype(np.uint8)
        preview = list(itertools.islice(images, 1))
        if preview and recipe.normalize and (dtype := preview[0].dtype) != np.uint8:
            if isinstance(self._images, Iterator):  # it can be read only once
                count = min(_PREVIEW_VALUES // preview[0].size, _PREVIEW_IMAGES)
                preview += itertools.islice(images, count)
                found = list(map(extremes, preview))
            else:
                found = list(map(extremes, itertools.chain(preview, images)))
                preview, images = [], read()
        span = range_of(found, dtype)
        levels = Levels() if span == UNIT else Levels(span, span, dtype.name)
        return _as_examples(itertools.chain(preview, images), recipe.channels, levels), levels


def _with_channels(name: str, pixels: np.ndarray, channels: int) -> np.ndarray:
    """Less any alpha. Gray and RGB stand in for each other."""
    if pixels.shape[2] != channels and channels in (1, 3) and pixels.shape[2] <= 4:
        return color.without_alpha(pixels)
    if pixels.shape[2] != channels:
        raise InputError(
            f"{name} has {pixels.shape[2]} channels, and the recipe has {channels}; "
            f"set channels={pixels.shape[2]}"
        )
    return pixels


def _as_examples(images: Iterator[np.ndarray], channels: int, levels: Levels) -> Iterator[Example]:
    outside = 0
    for pixels in images:
        if levels.outputs != UNIT:
            pixels = levels.outputs.to_unit(color.to_float(pixels, np.float64))
        outside += pixels.dtype.kind == "f" and np.mean(np.abs(pixels[::4, ::4] - 0.5) > 1.5) > 0.01
        values = color.stored_luma(pixels)[..., None] if channels == 1 else color.to_float(pixels)
        yield Example(np.broadcast_to(values, (*values.shape[:2], channels)).astype(np.float32))
    if outside:
        _LOG.warning(
            "%d images lie far outside the range of the first; give all one range", outside
        )


class Pairs:
    """True images and their inputs. Making one reads them all, and refuses bad pairs."""

    def __init__(self, images: datasets.Images, inputs: datasets.Images, check: bool) -> None:
        self._survey = pairs.Survey(pairs.matched(images, inputs), check)
        self.flags = ["--images", datasets.describe(images)]
        self.flags += ["--inputs", datasets.describe(inputs, "INPUTS")]
        self.scale: int | None = self._survey.kind.scale
        _LOG.info("%s", self._survey)

    def fitted(self, recipe: Any) -> Any:
        """The recipe, with what the pairs decide."""
        kind, stock = self._survey.kind, BaseRecipe()
        _, is_affine = self._survey.levels(recipe.normalize)
        if recipe.keep_flat and not is_affine:
            _LOG.info("the pairs differ in more than a gain and an offset, so keep_flat is off")
            recipe = recipe.replace(keep_flat=False, match_noise=False)
        if getattr(recipe, "start", None) == "model":
            return recipe
        self.check_sizes({"scale": recipe.scale} if recipe.scale != stock.scale else {})
        self._refuse_made_inputs(recipe)
        outputs = kind.output_channels * (kind.output_channels != kind.channels)
        roomy = recipe.with_room_for(
            scale=kind.scale, channels=kind.channels, output_channels=outputs
        )
        if roomy.widths != recipe.widths:
            _LOG.info("widths are now %s, to hold the channels", ",".join(map(str, roomy.widths)))
        return roomy

    def check_sizes(self, asked: Mapping[str, Any]) -> None:
        """Refuses recipe keys that the pairs contradict."""
        for key in DATA_KEYS:
            if asked.get(key) and asked[key] != (found := getattr(self._survey.kind, key)):
                raise InputError(
                    f"the pairs have {key}={found}, not {asked[key]}; leave that to them"
                )

    def _refuse_made_inputs(self, recipe: BaseRecipe) -> None:
        for key in _MADE_INPUT_KEYS:
            if getattr(recipe, key) != getattr(BaseRecipe(), key):
                raise InputError(
                    f"{key} is for making inputs, and the pairs have their own; leave it out, or "
                    "choose another preset"
                )

    def check(self, recipe: Any) -> None:
        self._refuse_made_inputs(recipe)
        kind, sizes = self._survey.kind, recipe.architecture
        ours, theirs = ((one.channels, one.output_channels) for one in (sizes, kind))
        takes_planes = ours == (1, 1) and kind.channels == kind.output_channels
        if sizes.scale != kind.scale or not (ours == theirs or takes_planes):
            raise InputError(
                f"the model is x{sizes.scale}, from {ours[0]} channels to {ours[1]}, but there are "
                f"{self._survey}; learn a new model from them with `deepcam train`"
            )

    def examples(self, recipe: BaseRecipe) -> tuple[Iterator[Example], Levels]:
        is_common = recipe.channels != self._survey.kind.channels
        return self._survey.examples(), self._survey.levels(recipe.normalize, is_common)[0]


Corpus = Originals | Pairs


def open_corpus(
    images: datasets.Images | Corpus, inputs: datasets.Images | None = None, check: bool = True
) -> Corpus:
    if isinstance(images, Corpus):
        return images
    return Originals(images) if inputs is None else Pairs(images, inputs, check)


def load_pools(
    images: datasets.Images | Corpus, recipe: Any, least_side: int | None = None
) -> Pools:
    """The least side is the recipe's, unless it is given."""
    examples, levels = open_corpus(images).examples(recipe)
    return build_pools(examples, recipe, least_side or recipe.least_image_side, levels)
