"""The steps around a bias-free denoiser. Each looks only at a pixel's neighbourhood.

Each commutes with a gain and an offset, as the network does, since it compares differences of
pixels with other such differences. Decisions are ramps, so that rounding cannot flip one.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from deepcam_jax.model.context import Context
from deepcam_jax.model.operations import (
    Map,
    Values,
    beside,
    box_mean,
    decision,
    first_channel,
    locally,
    overhanging,
    side_by_side,
    smoothed,
)
from deepcam_jax.model.preprocessing import Step, Steps

_TINY = 1e-30
# A network learns with more tolerance than the shipped one runs with. It then doubts whatever
# passes the fade, and so gains more from good neighbours for the same harm from bad ones.
LEARNING_TOLERANCE = 1.7


def _ramp(numerator: Values, denominator: Values, start: float, end: float) -> Values:
    """0 where the ratio is under `start`, and 1 where it is over `end`."""
    span = denominator * (end - start) + _TINY
    return decision((numerator - denominator * start).clip(0, None).clip(None, span) / span)


def _is_positive(values: Values) -> Values:
    return _ramp(values, 0, 0, 1)


def _dilated(values: Values, axes: Sequence[int] = (1, 2)) -> Values:
    """The greatest within two pixels along these axes."""
    for axis in (*axes, *axes):
        before, after = beside(values, axis)
        values = values.clip(before, None).clip(after, None)
    return values


def _is_level(values: Values, axes: Sequence[int] = (1, 2)) -> Values:
    return 1 - _is_positive(_dilated(values, axes) + _dilated(values * -1, axes))


def is_constant(values: Values) -> Values:
    """1 in every 5x5 square of one value, and 0 elsewhere.

    A square may overhang an edge, since registration leaves borders of a single pixel.
    """
    if isinstance(values, np.ndarray) and not _may_have_padding(values):
        return np.zeros_like(values)
    down, across = (overhanging(values, x, lambda y: _dilated(_is_level(y))) for x in (1, 2))
    return down.clip(across, None)


def spikiness(values: Values) -> Values:
    """How far each pixel is from the nearer of its neighbours, along rows and along columns."""
    across = [[abs(values - neighbour) for neighbour in beside(values, axis)] for axis in (1, 2)]
    return across[0][0].clip(None, across[0][1]) + across[1][0].clip(None, across[1][1])


def _near_and_far(values: Values) -> tuple[Values, Values]:
    """Two blurs that reach 31 pixels: one that the nearest pixels dominate, and a broad one."""
    near = blur = box_mean(values, 3)
    for side, weight in ((9, 0.1), (27, 1e-2), (27, 1e-3)):
        blur = box_mean(blur, side)
        near = near + blur * weight
    return near, blur


class KeepPadding(Step):
    """Hides constant regions, such as a zero border or a saturated speck, and puts them back.

    The zeros between a few photons are constant too, but they are data. They are told apart by the
    jump to the pixels around them, which for padding is larger than those pixels' own noise.
    """

    reach = 35

    def _padding_and_fill(self, inputs: Values) -> tuple[Values, Values]:
        """How surely each pixel is padding, and what would make it continue its surroundings."""
        if isinstance(inputs, np.ndarray) and not _may_have_padding(inputs):
            return 0, 0
        constant = locally(is_constant, 4, inputs)
        data = 1 - constant
        (near, far), (near_sum, far_sum) = _near_and_far(data), _near_and_far(data * inputs)
        noise = _near_and_far(data * spikiness(inputs))[1]
        padding = constant * _ramp(abs(far_sum - far * inputs) + _TINY, noise, 1.5, 2.5)
        return padding, padding * (near_sum - near * inputs) / (near + 1e-9)

    def prepare(self, inputs: Values) -> Values:
        return inputs + self._padding_and_fill(inputs)[1]

    def prepare_pair(self, inputs: Values, targets: Values) -> tuple[Values, Values]:
        fill = self._padding_and_fill(inputs)[1]
        return inputs + fill, targets + fill

    def prepare_neighbour(self, inputs: Values) -> Values:
        return inputs

    def around(self, inner: Map, inputs: Values, bypass: Map) -> Values:
        padding, fill = self._padding_and_fill(inputs)
        if isinstance(padding, int):
            return inner(inputs)
        outputs, padding = inner(inputs + fill) - bypass(fill), bypass(padding)
        return bypass(inputs) * padding + outputs * (1 - padding)


def _may_have_padding(values: np.ndarray) -> bool:
    """Whether a 3x3 square or a run along an edge is constant. That is rare, and quick to see."""
    if _is_level(values[:, [0, -1]], [2]).any() or _is_level(values[:, :, [0, -1]], [1]).any():
        return True
    is_same = (values[:, 1:, 1:] == values[:, 1:, :-1]) & (values[:, 1:, 1:] == values[:, :-1, 1:])
    is_same = is_same[:, 1:] & is_same[:, :-1]
    return min(values.shape[1:3]) < 3 or bool((is_same[:, :, 1:] & is_same[:, :, :-1]).any())


def _least_and_third(values: Values) -> tuple[Values, Values]:
    """The least of each pixel's eight neighbours, and the third greatest, since two may be hot."""
    left, right = beside(values, 2)
    low, high = left.clip(None, right), left.clip(right, None)
    # Each row of three is sorted once, for the pixels above it and below it.
    row = values.clip(None, low), values.clip(low, high), values.clip(high, None)
    (a3, b3), (a2, b2), (a1, b1) = (beside(rank, 1) for rank in row)
    first, second = a1.clip(b1, None), a1.clip(None, b1).clip(a2.clip(b2, None), None)
    third = a3.clip(b3, None).clip(a1.clip(None, b2), None).clip(a2.clip(None, b1), None)
    third = third.clip(second.clip(None, high), None).clip(first.clip(None, low), None)
    return a3.clip(None, b3).clip(None, low), third


class Despeckle(Step):
    """Replaces hot pixels: those that stand further above their neighbours than optics allow."""

    reach = 18

    def prepare(self, inputs: Values) -> Values:
        return locally(self._despeckled, self.reach, inputs)

    def _despeckled(self, inputs: Values) -> Values:
        least, third = _least_and_third(inputs)
        excess, spread = inputs - third, third - least
        usual = box_mean(spread, 9)
        is_hot = _ramp(excess, spread.clip(usual, None), 10, 13)
        if isinstance(inputs, np.ndarray) and not is_hot.any():
            return inputs
        # Single photons look the same. But they lie among equal pixels, or there are more of them.
        is_noisy = _ramp(box_mean(_is_positive(spread), 9), 1, 0.5, 0.7)
        is_common = _ramp(box_mean(_ramp(excess, usual, 2, 3), 27), 1, 0.04, 0.055)
        return inputs - is_hot * is_noisy * (1 - is_common) * (excess + spread * 0.25)

    def prepare_targets(self, targets: Values) -> Values:
        return targets

    def prepare_neighbour(self, inputs: Values) -> Values:
        return inputs


@dataclasses.dataclass(frozen=True)
class Neighbours(Context):
    """Shows the network `count` slices or frames on each side, as differences from the plane.

    The nearest one on each side has a channel of its own, and the others are averaged in twos.
    A difference that noise does not explain fades to zero, which is what a lone frame has
    everywhere. So a neighbour that shows something else does no harm.
    """

    tolerance: float = 1.35  # the fade begins at this many times what noise would give
    reach = 27

    @property
    def guides(self) -> int:  # type: ignore[override]
        return 2 * (self.count // 2 + 1) if self.count else 0

    def with_neighbours(self, others: Sequence[Values], earlier: Steps) -> Step:
        return _FadedDifferences(others, self.tolerance) if others else self

    def prepare(self, inputs: Values) -> Values:
        """For a lone frame."""
        return inputs * np.eye(1 + self.guides, dtype=np.float32)[0]

    def prepare_targets(self, targets: Values) -> Values:
        return targets


def _mean(planes: Sequence[Values]) -> Values:
    return sum(planes[1:], planes[0]) / len(planes) if planes[1:] else planes[0]


def _noise_variance(values: Values) -> Values:
    """That of white noise which would give the finest detail, of which optics pass the least.

    It is raised where coarser detail is stronger all around, as it is in correlated noise.
    """
    left, right = beside(values, 2)
    bend, leap = left + right - values * 2, right - left
    (above, below), (before, after) = beside(bend, 1), beside(leap, 1)
    finest, coarser = (above + below - bend * 2) / 6, (after - before) / 2
    ratio = smoothed(abs(coarser), 1, 3, 9) / (smoothed(abs(finest), 1, 3, 9) + _TINY)
    factor = (ratio * 1.2 - 0.45).clip(1, 3)
    return smoothed(finest * finest, 1, 3, 3) * (factor * factor)


def _is_noise(blur: Values, variance: Values) -> Values:
    """1 where a blurred difference of planes has up to this variance, and 0 from twice that.

    A wide window finds a faint change. A narrow one finds a spot, and allows more for chance.
    """
    narrow = box_mean((blur * blur).clip(None, variance * 400) / variance, 9)
    return decision((2 - smoothed(narrow, 9).clip(narrow * 0.6, None)).clip(0, 1))


@dataclasses.dataclass(frozen=True, eq=False)
class _FadedDifferences(Step):
    """`Neighbours` that has its slices. Their channels go from the nearest to the furthest."""

    slices: Sequence[Values]
    tolerance: float

    def prepare(self, inputs: Values) -> Values:
        return locally(self._with_guides, Neighbours.reach, inputs, *self.slices)

    def _with_guides(self, inputs: Values, *slices: Values) -> Values:
        count, guides = len(slices) // 2, []
        sides = slices[:count][::-1], slices[count:]
        # Two blurs leave a difference of planes with a third of one plane's noise.
        nearest = decision(_noise_variance(inputs)) * (0.33 * self.tolerance) ** 2 + _TINY
        for group in (slice(1), *(slice(i, i + 2) for i in range(1, count, 2))):
            variance = nearest * 0.65 if group.start else nearest  # a mean of two has less
            differences = [_mean(side[group]) - inputs for side in sides]
            blurs = [smoothed(difference, 1, 1) for difference in differences]
            # In a steady change the two sides cancel, so their mean can stand in for either.
            both = _mean(differences) * _is_noise(_mean(blurs), variance * 0.72)
            for difference, blur in zip(differences, blurs, strict=True):
                guides.append(both + (difference - both) * _is_noise(blur, variance))
        return side_by_side(inputs, *guides)

    def prepare_targets(self, targets: Values) -> Values:
        return targets


class Residual(Step):
    """Adds the network's output to its input, less that output's local mean, to keep the light."""

    reach = 26

    def undo(self, outputs: Values, inputs: Values, bypass: Map) -> Values:
        change = locally(lambda x: x - smoothed(x, 1, 3, 9, 1, 3, 9), self.reach, outputs)
        return bypass(first_channel(inputs)) + change


def local_steps(neighbours: Context) -> Steps:
    """The steps of a one-sided model, for gray planes."""
    return Despeckle(), KeepPadding(), *([neighbours] if neighbours.count else []), Residual()
