"""Examples from a user's pairs, which are read once first, to measure and to check them."""

import collections
import dataclasses
import itertools
import logging
import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from deepcam_jax._parallel import host_map
from deepcam_jax.data import corpus, gain_offset
from deepcam_jax.data.corpus import Corpus, Examples
from deepcam_jax.data.datasets import Images
from deepcam_jax.data.matching import listed
from deepcam_jax.data.planes import Reading, read_windows
from deepcam_jax.data.pool import Example
from deepcam_jax.data.survey import Kind, examine, matched, read_pair, refuse, thinned_pairs
from deepcam_jax.errors import InputError
from deepcam_jax.images import color
from deepcam_jax.images.color import are_stains
from deepcam_jax.images.image import RGB, Role
from deepcam_jax.images.ranges import UNIT, Range, range_of
from deepcam_jax.images.slices import as_sample, sampled_indices
from deepcam_jax.inference.upscaling import restore
from deepcam_jax.model.context import middle_and_others
from deepcam_jax.model.measured.steps import MEASURING
from deepcam_jax.model.parameters import Model
from deepcam_jax.model.preprocessing import Normalization, channel_steps, fitted_steps, for_channels
from deepcam_jax.recipes.recipe import BaseRecipe

_LOG = logging.getLogger(__name__)
_TONE_SAMPLES, _TRIED_SIDE = 50_000, 384


class _Brightness(NamedTuple):
    usual: Normalization  # the step under which inputs agree with their targets
    is_affine: bool  # whether they then do
    own_outputs: dict[str, Range]  # for the stacks that have a gain or an offset of their own

    def of(self, stack: str) -> Normalization:
        outputs = self.own_outputs.get(stack, self.usual.outputs)
        return dataclasses.replace(self.usual, outputs=outputs)


def _concatenated(pairs: Iterable[tuple[np.ndarray, ...]]) -> tuple[np.ndarray, np.ndarray]:
    inputs, targets = map(np.concatenate, zip(*pairs, strict=True))
    return inputs, targets


class Pairs(Corpus):
    """True images and their inputs. Making one refuses pairs that do not fit together."""

    def __init__(
        self, images: Images, inputs: Images, recipe: BaseRecipe, axes: str | None = None
    ) -> None:
        super().__init__(images, inputs, axes)
        every = matched(images, inputs, Reading(axes, split_stacks=recipe.split_stacks))
        pairs = self._pairs = list(thinned_pairs(every, corpus.most_context(recipe)))
        self._count = len(every)
        self._planes = [pair.input for pair in pairs]
        quota = max(_TONE_SAMPLES // len(pairs), 4)
        examined = partial(examine, recipe=recipe, quota=quota)
        self._findings = list(host_map(examined, pairs))
        kinds = {x.target.name: found.kind for x, found in zip(pairs, self._findings, strict=True)}
        self._kind: Kind = collections.Counter(kinds.values()).most_common(1)[0][0]
        if odd := [name for name, kind in kinds.items() if kind != self._kind]:
            raise InputError(
                f"{listed(odd)} cannot be learned with the rest: {odd[0]} is {kinds[odd[0]]}, but "
                f"most pairs are {self._kind}; make their sizes, channels and types alike"
            )
        found = [found.misalignment for found in self._findings]
        # Empty slices are usual in a stack, but some pair must show that these are pairs.
        refuse(pairs, found if all(found) else [x if x and x.is_certain else None for x in found])
        if all(found.is_copy for found in self._findings):
            raise InputError("every input equals its true image; give the degraded ones as inputs")
        self.sizes, first = self._kind.sizes, self._findings[0]
        self.are_channels_apart = first.axes == ["C", "C"] and first.roles[0] == first.roles[1]
        _LOG.info("%s", self)

    def __str__(self) -> str:
        return f"{self._count} pair{'s' * (self._count > 1)}, {self._kind}"

    def check(self, recipe: Any) -> None:
        super().check(recipe)
        if recipe.check_pairs and not (recipe.measure_noise or recipe.one_sided):
            refuse(self._pairs, [found.hot_pixel for found in self._findings])
        strays = gain_offset.other_gains([found.means for found in self._findings])
        if strays and not recipe.match_gains:
            names = (f"{self._pairs[i].input.name} ({x:.2g} times)" for i, x in strays.items())
            cure = "set match_gains=true if that is the camera's doing"
            _LOG.warning(
                "one gain is learned for all pairs, but it differs in %s; %s", listed(names), cure
            )

    def _brightness(self, recipe: BaseRecipe, is_common: bool = False) -> _Brightness:
        (sizes, input_type, output_type), roles = self._kind, self._findings[0].roles
        input_ends, target_ends = zip(*(found.extremes for found in self._findings), strict=True)
        outputs = range_of(target_ends, output_type, roles[1]) if recipe.normalize else UNIT
        stacks = collections.defaultdict(list)
        for pair, findings in zip(self._pairs, self._findings, strict=True):
            stacks[pair.target.stack].append(
                (findings.means[0], outputs.to_unit(findings.means[1].astype(float)))
            )
        means = [_concatenated(stack) for stack in stacks.values()]
        everything = _concatenated(means)
        # In very dim inputs even local means are mostly noise, but many of them still give a gain.
        correlation = min(0.7, 6 / len(everything[0]) ** 0.5) if recipe.match_gains else 0.7
        inputs, is_affine = gain_offset.fit(*everything, is_common, correlation)
        unusual = {}
        if recipe.match_gains and sizes.channels == sizes.output_channels and not is_common:
            usual, ranges = gain_offset.usual_and_own(means)
            inputs, is_affine = usual or inputs, is_affine or bool(usual)
            for name, found in zip(stacks, ranges, strict=True):
                if usual and found:  # the targets' range is moved to where the usual inputs' lies
                    ends = found.to_unit(np.broadcast_to(usual, (2, sizes.channels)))
                    unusual[name] = Range.of(*outputs.from_unit(ends))
        inputs = inputs or range_of(input_ends, input_type, roles[0])
        if 2 * len(unusual) > len(stacks):
            # No gain is usual, and the median one would clip many outputs. They keep their inputs'.
            unusual = {name: unusual.get(name, outputs) for name in stacks}
            outputs, output_type = inputs, input_type
        types = input_type, output_type if output_type != input_type else None
        return _Brightness(Normalization(inputs, outputs, *types), is_affine, unusual)

    def is_affine(self, recipe: BaseRecipe) -> bool:
        return self._brightness(recipe).is_affine

    def are_helped_by(self, denoiser: Model, recipe: BaseRecipe) -> bool:
        """Whether a denoiser brings the inputs clearly nearer to their targets."""
        (scale, channels, outputs), brightness = self._kind.sizes, self._brightness(recipe)
        if scale > 1 or channels != outputs or not brightness.is_affine:
            return False
        if self._findings[0].roles[0] == RGB:  # a network of all three colours does better
            pixels = read_pair(self._pairs[0])[0].pixels
            if np.ptp(pixels, axis=2).any() and not are_stains([pixels]):
                return False
        errors = np.zeros(2)
        for pair in map(self._pairs.__getitem__, sampled_indices(len(self._pairs))):
            noisy, target = (
                color.to_float(image.pixels[:_TRIED_SIDE, :_TRIED_SIDE])
                for image in read_pair(pair)
            )
            step, axes = brightness.of(pair.target.stack), "YXS" if channels == 3 else "YXC"
            with warnings.catch_warnings(action="ignore"):
                both = noisy, restore(noisy, denoiser, axes=axes)
            errors += [np.var(step.prepare(x) - step.prepare_targets(target)) for x in both]
        return bool(errors[1] < 0.9 * errors[0])

    def examples(self, recipe: BaseRecipe) -> Examples:
        roles, scale = self._findings[0].roles[0], self._kind.sizes.scale
        are_bands = Role.BAND in roles
        # Luma and older runs' colours are mixed after they are normalised, and share their gain.
        is_common = recipe.channels != len(roles) and not recipe.match_gains
        brightness = self._brightness(recipe, is_common and (recipe.split_stacks or not are_bands))
        if len(brightness.own_outputs) > 1 and brightness.usual.inputs == brightness.usual.outputs:
            _LOG.info("the gain differs from pair to pair, so outputs keep their inputs' units")
        outputs = recipe.output_channels or recipe.channels
        steps = channel_steps(scale, recipe.channels, outputs, knows_color=not are_bands)

        def stacks() -> Iterator[list[Example]]:
            for name, run in itertools.groupby(self._pairs, lambda pair: pair.target.stack):
                pairs = list(run)
                stack = [Example(*(image.pixels for image in read_pair(pair))) for pair in pairs]
                if recipe.neighbours.count:
                    windows = read_windows([pair.input for pair in pairs], recipe.neighbours)
                    split = zip(stack, map(middle_and_others, windows), strict=True)
                    stack = [
                        example._replace(input=x, others=others) for example, (x, others) in split
                    ]
                every = brightness.of(name), *steps, *(MEASURING if recipe.measure_noise else ())
                sample = [stack[index].coarse for index in sampled_indices(len(stack))]
                fitted = fitted_steps(for_channels(every, roles), partial(as_sample, sample))
                is_usual = not (recipe.measure_noise or name in brightness.own_outputs)
                yield stack if is_usual else [example._replace(steps=fitted) for example in stack]

        return Examples(stacks(), (brightness.usual, *steps), roles)
