"""Examples from a user's pairs, which are read once first, to measure and to check them."""

import collections
import functools
import logging
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from deepcam_jax._files import identity
from deepcam_jax._parallel import host_map
from deepcam_jax.data import gain_offset
from deepcam_jax.data.corpus import Corpus, Examples, Sizes
from deepcam_jax.data.datasets import Images
from deepcam_jax.data.faults import Fault, fault_of
from deepcam_jax.data.matching import listed, match_names
from deepcam_jax.data.planes import Plane, Reading, named_planes
from deepcam_jax.data.pool import Example, by_stack
from deepcam_jax.errors import InputError
from deepcam_jax.images.image import Image, Role, Roles
from deepcam_jax.images.ranges import UNIT, extremes, range_of
from deepcam_jax.model.preprocessing import Normalization, channel_steps
from deepcam_jax.recipes.recipe import BaseRecipe

_LOG = logging.getLogger(__name__)
_MOST_SPARE = 12  # some sets are cropped to a multiple of 12 before they are shrunk
_TONE_SAMPLES = 50_000


class Pair(NamedTuple):
    input: Plane
    target: Plane


class _Kind(NamedTuple):
    """What all the pairs must have in common."""

    sizes: Sizes
    input_type: str
    output_type: str

    def __str__(self) -> str:
        scale, channels, outputs = self.sizes
        inputs = f"{channels} channel{'s' * (channels > 1)} of {self.input_type}"
        return f"x{scale}, from {inputs} to {outputs} of {self.output_type}"


class _Findings(NamedTuple):
    """Each field but the first has a value for the input and one for the target."""

    kind: _Kind
    roles: list[Roles]
    axes: list[str]
    extremes: list[np.ndarray]
    means: list[np.ndarray]


def _shown(plane: Plane, role: str) -> Plane:
    """The plane under the name that messages give it."""
    if isinstance(plane.source, Path) and "#" not in plane.name:
        suffix = plane.source.suffix
        return plane._replace(name=plane.name.removesuffix(suffix) + suffix)
    return plane._replace(name=f"{role} {plane.name}") if plane.name.isdecimal() else plane


def matched(images: Images, inputs: Images, reading: Reading) -> list[Pair]:
    """The pairs of planes: by name, or for plain sequences by position."""
    targets, others = ({x.name: x for x in named_planes(one, reading)} for one in (images, inputs))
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
        files = [one.source for one in pair if isinstance(one.source, str | os.PathLike)]
        if len(files) == 2 and identity(Path(files[0])) == identity(Path(files[1])):
            raise InputError(f"{pair.target.name} is its own input; give two separate folders")
        pairs.append(pair)
    return pairs


def scale_between(truth: tuple[int, ...], inputs: tuple[int, ...]) -> int | None:
    """The whole factor between two shapes. An enlarged truth may have a few rows to spare."""
    scale = min(truth[0] // inputs[0], truth[1] // inputs[1])
    spare = max(truth[0] - scale * inputs[0], truth[1] - scale * inputs[1])
    return scale if scale and spare < (max(scale, _MOST_SPARE) if scale > 1 else 1) else None


def _read(pair: Pair) -> list[Image]:
    """The input, and the target cropped to its view."""
    coarse, fine = (plane.read().image for plane in pair)
    if (scale := scale_between(fine.size, coarse.size)) is None:
        sizes = [f"{one.size[1]}x{one.size[0]}" for one in (fine, coarse)]
        is_swapped = scale_between(coarse.size, fine.size)
        cure = "swap the images and the inputs" if is_swapped else "crop them to the same view"
        raise InputError(
            f"{pair.target.name} is {sizes[0]}, which is no whole multiple of the size of its "
            f"input {pair.input.name}, {sizes[1]}; {cure}"
        )
    height, width = np.multiply(coarse.size, scale)
    return [coarse, fine._replace(pixels=fine.pixels[:height, :width])]


def _examine(pair: Pair, check: bool, quota: int) -> tuple[_Findings, Fault | None, bool]:
    """What a pair is like, any fault that it has, and whether its input equals its target."""
    images = _read(pair)
    coarse, fine = both = [image.pixels for image in images]
    sizes = Sizes(len(fine) // len(coarse), coarse.shape[2], fine.shape[2])
    means = [gain_offset.local_means(one, coarse.shape) for one in both]
    chosen = np.random.default_rng(0).permutation(len(means[0]))[:quota]
    findings = _Findings(
        _Kind(sizes, *("float32" if one.dtype.kind == "f" else one.dtype.name for one in both)),
        [image.roles for image in images],
        [image.channel_axis for image in images],
        [np.zeros((2, 1)) if one.dtype == np.uint8 else extremes(one) for one in both],
        [one[chosen] for one in means],
    )
    return findings, fault_of(fine, coarse) if check else None, np.array_equal(fine, coarse)


class Pairs(Corpus):
    """True images and their inputs. Making one refuses pairs that do not fit together."""

    def __init__(
        self, images: Images, inputs: Images, recipe: BaseRecipe, axes: str | None = None
    ) -> None:
        super().__init__(images, inputs, axes)
        pairs = self._pairs = matched(images, inputs, Reading(axes, by_page=recipe.split_stacks))
        quota = max(_TONE_SAMPLES // len(pairs), 4)
        examine = functools.partial(_examine, check=recipe.check_pairs, quota=quota)
        self._findings, faults, are_copies = zip(*host_map(examine, pairs), strict=True)
        kinds = {x.target.name: one.kind for x, one in zip(pairs, self._findings, strict=True)}
        self._kind: _Kind = collections.Counter(kinds.values()).most_common(1)[0][0]
        if odd := [name for name, kind in kinds.items() if kind != self._kind]:
            raise InputError(
                f"{listed(odd)} cannot be learned with the rest: {odd[0]} is {kinds[odd[0]]}, but "
                f"most pairs are {self._kind}; make their sizes, channels and types alike"
            )
        _refuse_faults(pairs, faults)
        if all(are_copies):
            raise InputError("every input equals its true image; give the degraded ones as inputs")
        if strays := gain_offset.other_gains([one.means for one in self._findings]):
            names = (f"{pairs[i].input.name} ({gain:.2g} times)" for i, gain in strays.items())
            _LOG.warning("one gain is learned for all pairs, but it differs in %s", listed(names))
        self.sizes, first = self._kind.sizes, self._findings[0]
        self.are_channels_apart = first.axes == ["C", "C"] and first.roles[0] == first.roles[1]
        _LOG.info("%s", self)

    def __str__(self) -> str:
        return f"{len(self._pairs)} pair{'s' * (len(self._pairs) > 1)}, {self._kind}"

    def _normalization(self, recipe: BaseRecipe, is_common: bool) -> tuple[Normalization, bool]:
        """The step under which inputs agree with their targets, and whether they then do."""
        (_, input_type, output_type), roles = self._kind, self._findings[0].roles
        input_ends, target_ends = zip(*(one.extremes for one in self._findings), strict=True)
        input_means, target_means = zip(*(one.means for one in self._findings), strict=True)
        outputs = range_of(target_ends, output_type, roles[1]) if recipe.normalize else UNIT
        targets = outputs.to_unit(np.concatenate(target_means).astype(float))
        inputs, is_affine = gain_offset.fit(np.concatenate(input_means), targets, is_common)
        inputs = inputs or range_of(input_ends, input_type, roles[0])
        types = input_type, output_type if output_type != input_type else None
        return Normalization(inputs, outputs, *types), is_affine

    def is_affine(self, recipe: BaseRecipe) -> bool:
        return self._normalization(recipe, is_common=False)[1]

    def examples(self, recipe: BaseRecipe) -> Examples:
        roles, scale = self._findings[0].roles[0], self._kind.sizes.scale
        are_bands = Role.BAND in roles
        # Colours are mixed after they are normalised, so they must share their gain.
        is_common = recipe.channels != len(roles) and (recipe.split_stacks or not are_bands)
        outputs = recipe.output_channels or recipe.channels
        steps = channel_steps(scale, recipe.channels, outputs, knows_color=not are_bands)
        examples = ((x.target.stack, Example(*(y.pixels for y in _read(x)))) for x in self._pairs)
        normalization, _ = self._normalization(recipe, is_common)
        return Examples(by_stack(examples), (normalization, *steps), roles)


def _refuse_faults(pairs: Sequence[Pair], faults: Sequence[Fault | None]) -> None:
    found = collections.defaultdict(list)
    for pair, fault in zip(pairs, faults, strict=True):
        if fault:
            found[fault.verdict].append(f"{pair.target.name} and {pair.input.name}{fault.detail}")
    if found:
        lines = [f"{listed(names, 3)} {verdict}" for verdict, names in found.items()]
        raise InputError(f"{'. '.join(lines)}, remove them, or set check_pairs=false")
