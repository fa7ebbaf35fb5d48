"""Finds a user's pairs, and reads each once to see what it is like and what is wrong with it."""

import collections
import itertools
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from deepcam_jax._files import identity
from deepcam_jax.data import gain_offset
from deepcam_jax.data.corpus import Sizes
from deepcam_jax.data.datasets import Images
from deepcam_jax.data.matching import listed, match_names
from deepcam_jax.data.planes import Plane, Reading, named_planes, thinned
from deepcam_jax.errors import InputError
from deepcam_jax.images import alignment, color, resize
from deepcam_jax.images.image import Image, Roles
from deepcam_jax.images.ranges import extremes
from deepcam_jax.model.measured.steps import without_hot_pixels
from deepcam_jax.recipes.recipe import BaseRecipe

# Cameras drift by half a pixel, and plain decimation shifts by nearly half an input pixel.
_MOST_SHIFT_IN_TRUTH, _MOST_SHIFT_IN_INPUT = 0.75, 0.45
_COMPARED_SIDE = 512
_MOST_SPARE = 12  # some sets are cropped to a multiple of 12 before they are shrunk


class Fault(NamedTuple):
    verdict: str  # in a message, it follows the names of all pairs with this fault
    detail: str = ""  # of this pair alone
    is_certain: bool = True  # or else the input shows nothing, as an empty slice of a stack does


_DIFFERENT_SCENES = Fault("seem to show different scenes, or are blank; check their names")


def _compared_planes(truth: np.ndarray, inputs: np.ndarray) -> list[np.ndarray]:
    """The part of a pair where the truth varies most, as two planes at the input's size."""
    scale, side = len(truth) // len(inputs), _COMPARED_SIDE
    tops, lefts = ({max(n - side, 0) * k // 2 for k in range(3)} for n in inputs.shape[:2])

    def part(pixels: np.ndarray, corner: tuple[int, int], scale: int) -> np.ndarray:
        top, left = corner
        return pixels[top * scale : (top + side) * scale, left * scale : (left + side) * scale]

    corners = [(top, left) for top in sorted(tops) for left in sorted(lefts)]
    corner = max(corners, key=lambda place: part(truth, place, scale)[::8, ::8].std(dtype=float))
    large = color.to_float(part(truth, corner, scale), np.float64).mean(axis=2)
    small = without_hot_pixels(part(inputs, corner, 1)).mean(axis=2)
    return [resize.shrink(large, scale), small]


def _hot_pixel(truth: np.ndarray, inputs: np.ndarray) -> Fault | None:
    """An input value far beyond all the rest, where the truth has nothing to match it."""
    if inputs.dtype == np.uint8:
        return None
    scale = len(truth) // len(inputs)
    row, column, band = map(int, np.unravel_index(inputs.argmax(), inputs.shape))
    low, high = np.quantile(inputs[::2, ::2, band], [0.005, 0.995]).tolist()
    around = tuple(slice(max(at - 2, 0) * scale, (at + 3) * scale) for at in (row, column))
    if high == low or inputs[row, column, band] < high + 4 * (high - low):
        return None
    if truth[around].max() > np.quantile(truth[::2, ::2], 0.995):
        return None
    verdict = "have a hot pixel in the input, which would outweigh the rest; correct it"
    return Fault(verdict, f" (row {row}, column {column})")


def _block_means(plane: np.ndarray, side: int) -> np.ndarray:
    blocks = resize.crop_to_multiple(plane, side)
    return blocks.reshape(-1, side, blocks.shape[1] // side, side).mean(axis=(1, 3))


def _is_only_noise(plane: np.ndarray) -> bool:
    """Whether a plane varies, but has neither broad shapes nor bright spots."""
    fine = _block_means(plane, 4)
    deviations = np.abs(fine - np.median(fine))
    has_spots = deviations.max() > 9 * deviations.mean()
    return bool(
        np.ptp(fine) and not has_spots and 16 * _block_means(fine, 4).var() < 3 * fine.var()
    )


def misalignment(truth: np.ndarray, inputs: np.ndarray) -> Fault | None:
    """A shift or another scene, if any. Both are [height, width, channels], of one view."""
    planes = _compared_planes(truth, inputs)
    if not np.ptp(planes[0]) or min(planes[0].shape) < 16:
        return None
    is_related, (down, right) = alignment.align(*planes)
    most = max(_MOST_SHIFT_IN_TRUTH * len(inputs) / len(truth), _MOST_SHIFT_IN_INPUT)
    if max(abs(down), abs(right)) >= most:
        by = f" (by {right:.1f} input pixels across and {down:.1f} down)"
        return Fault("are shifted against each other; check their names, register them", by)
    if is_related or min(planes[0].shape) < 64:  # few pixels prove nothing
        return None
    return _DIFFERENT_SCENES._replace(is_certain=not _is_only_noise(planes[1]))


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
    hot_pixel = _hot_pixel(fine, coarse)
    fault = misalignment(fine, coarse) if recipe.check_pairs else None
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
