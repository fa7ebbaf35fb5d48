"""Finds a user's pairs, and reads each once to see what it is like."""

import collections
import itertools
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from deepcam_jax._files import identity
from deepcam_jax.data import faults, gain_offset
from deepcam_jax.data.corpus import Sizes
from deepcam_jax.data.datasets import Images
from deepcam_jax.data.faults import Fault
from deepcam_jax.data.matching import listed, match_names
from deepcam_jax.data.planes import Plane, Reading, named_planes
from deepcam_jax.data.thinning import thinned
from deepcam_jax.errors import InputError
from deepcam_jax.images.image import Image, Roles
from deepcam_jax.images.ranges import extremes
from deepcam_jax.model.measured.steps import without_hot_pixels
from deepcam_jax.recipes.recipe import BaseRecipe

_MOST_SPARE = 12  # some sets are cropped to a multiple of 12 before they are shrunk


class Pair(NamedTuple):
    input: Plane
    target: Plane


class Kind(NamedTuple):
    """What all the pairs must have in common."""

    sizes: Sizes
    input_type: str
    output_type: str

    def __str__(self) -> str:
        scale, channels, outputs = self.sizes
        inputs = f"{channels} channel{'s' * (channels > 1)} of {self.input_type}"
        return f"x{scale}, from {inputs} to {outputs} of {self.output_type}"


class Findings(NamedTuple):
    """Each list has a value for the input and one for the target."""

    roles: list[Roles]
    axes: list[str]
    extremes: list[np.ndarray]
    means: list[np.ndarray]
    kind: Kind
    misalignment: Fault | None
    hot_pixel: Fault | None
    is_copy: bool


def _shown(plane: Plane, role: str) -> Plane:
    """The plane under the name that messages give it."""
    if isinstance(plane.source, Path) and "#" not in plane.name:
        suffix = plane.source.suffix
        return plane._replace(name=plane.name.removesuffix(suffix) + suffix)
    return plane._replace(name=f"{role} {plane.name}") if plane.name.isdecimal() else plane


def matched(images: Images, inputs: Images, reading: Reading) -> list[Pair]:
    """The pairs of planes: by name, or for plain sequences by position."""
    targets, others = (
        {x.name: x for x in named_planes(image, reading)} for image in (images, inputs)
    )
    if not targets:
        raise InputError("there are no pairs to learn from")
    if len(targets) != len(others) and not isinstance(images, str | os.PathLike | Mapping):
        counts = f"{len(targets)} images and {len(others)} inputs"
        raise InputError(f"there are {counts}; give one of each")
    partners = match_names(targets, others)
    if spare := sorted(_shown(others[x], "input").name for x in others.keys() - partners.values()):
        raise InputError(f"no true image matches {listed(spare)}; add one, or remove the input")
    pairs = []
    for name, partner in partners.items():
        pair = Pair(_shown(others[partner], "input"), _shown(targets[name], "image"))
        files = [half.source for half in pair if isinstance(half.source, str | os.PathLike)]
        if len(files) == 2 and identity(Path(files[0])) == identity(Path(files[1])):
            raise InputError(f"{pair.target.name} is its own input; give two separate folders")
        pairs.append(pair)
    return pairs


def scale_between(truth: tuple[int, ...], inputs: tuple[int, ...]) -> int | None:
    """The whole factor between two shapes. An enlarged truth may have a few rows to spare."""
    scale = min(truth[0] // inputs[0], truth[1] // inputs[1])
    spare = max(truth[0] - scale * inputs[0], truth[1] - scale * inputs[1])
    return scale if scale and spare < (max(scale, _MOST_SPARE) if scale > 1 else 1) else None


def thinned_pairs(pairs: Sequence[Pair], context: int) -> Iterator[Pair]:
    """The pairs, or of a stack that is too much to learn from, the same pieces of both sides."""
    for _, run in itertools.groupby(pairs, lambda pair: (pair.input.stack, pair.target.stack)):
        stack = {pair.input.number: pair for pair in run}
        coarse, fine = (plane.shape for plane in next(iter(stack.values())))
        scale = scale_between(fine, coarse) if coarse and fine else None
        inputs = [pair.input for pair in stack.values()]
        for plane in thinned(inputs, max(context, scale**2 // 2)) if scale else inputs:
            region = plane.region
            if scale and region[0].stop:
                region = tuple(slice(x.start * scale, x.stop * scale) for x in region)  # type: ignore[assignment]
            yield Pair(plane, stack[plane.number].target._replace(region=region))


def read_pair(pair: Pair) -> list[Image]:
    """The input, and the target cropped to its view."""
    coarse, fine = (plane.read().image for plane in pair)
    if (scale := scale_between(fine.size, coarse.size)) is None:
        sizes = [f"{plane.size[1]}x{plane.size[0]}" for plane in (fine, coarse)]
        is_swapped = scale_between(coarse.size, fine.size)
        cure = "swap the images and the inputs" if is_swapped else "crop them to the same view"
        raise InputError(
            f"{pair.target.name} is {sizes[0]}, which is no whole multiple of the size of its "
            f"input {pair.input.name}, {sizes[1]}; {cure}"
        )
    height, width = np.multiply(coarse.size, scale)
    return [coarse, fine._replace(pixels=fine.pixels[:height, :width])]


def examine(pair: Pair, recipe: BaseRecipe, quota: int) -> Findings:
    images = read_pair(pair)
    coarse, fine = both = [image.pixels for image in images]
    sizes = Sizes(len(fine) // len(coarse), coarse.shape[2], fine.shape[2])
    kind = Kind(
        sizes, *("float32" if pixels.dtype.kind == "f" else pixels.dtype.name for pixels in both)
    )
    hot_pixel = faults.hot_pixel(fine, coarse)
    fault = faults.misalignment(fine, coarse) if recipe.check_pairs else None
    if hot_pixel and not recipe.split_stacks:  # which older runs measured along with the rest
        both[0] = without_hot_pixels(coarse)
    means = [gain_offset.local_means(pixels, coarse.shape) for pixels in both]
    chosen = np.random.default_rng(0).permutation(len(means[0]))[:quota]
    return Findings(
        [image.roles for image in images],
        [image.channel_axis for image in images],
        [np.zeros((2, 1)) if pixels.dtype == np.uint8 else extremes(pixels) for pixels in both],
        [values[chosen] for values in means],
        *(kind, fault, hot_pixel, np.array_equal(fine, coarse)),
    )


def refuse(pairs: Sequence[Pair], findings: Sequence[Fault | None]) -> None:
    found = collections.defaultdict(list)
    for pair, fault in zip(pairs, findings, strict=True):
        if fault:
            partner = "its input" if pair.input.name == pair.target.name else pair.input.name
            found[fault.verdict].append(f"{pair.target.name} and {partner}{fault.detail}")
    if found:
        lines = [f"{listed(names, 3)} {verdict}" for verdict, names in found.items()]
        raise InputError(f"{'. '.join(lines)}, remove them, or set check_pairs=false")
