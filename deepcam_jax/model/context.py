"""The step by which a network sees the slices or the frames on each side of a plane.

A window is a plane among its neighbours, in the order of their stack, and so the plane is the
middle one. Each neighbour goes through the same fitted steps as the plane itself.
"""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from deepcam_jax.model.preprocessing import (
    MeasuredNoise,
    Step,
    Steps,
    Values,
    neighbours,
    side_by_side,
)

Slice = TypeVar("Slice")
_LIKELY, _CERTAIN = 3, 5.5  # deviations, at which a difference is taken to be real


@dataclasses.dataclass(frozen=True)
class Context(Step):
    """Adds `count` neighbours on each side, from along `axis` if an image has it."""

    count: int
    axis: str | None = None
    reach = 2

    @property
    def guides(self) -> int:  # type: ignore[override]
        return 2 * self.count


def _smoothed(values: Values) -> Values:
    """The mean of each 3x3 pixels, taken twice. Of white noise it leaves 19/81."""
    for _ in range(Context.reach):
        values = functools.reduce(operator.add, neighbours(values), values) / 9
    return values


def _only_noise(differences: Values, deviations: Values) -> Values:
    """Without the patches, and then the single pixels, that stand out from noise of this size."""

    def certainty(values: Values) -> Values:
        return ((abs(values) / deviations - _LIKELY) / (_CERTAIN - _LIKELY)).clip(0, 1)

    smooth = _smoothed(differences)
    rest = differences - smooth * certainty(smooth * (81 / 19))
    return rest * (1 - certainty(rest))


@dataclasses.dataclass(frozen=True, eq=False)
class Neighbours(Step):
    """A `Context` that has its slices. As differences, they do not depend on the plane's level.

    Where the noise has been measured, what is clearly more than noise is taken out of them. So a
    brief event is not averaged away, even if the network never saw one.
    """

    slices: Sequence[Values]
    measured: MeasuredNoise | None

    def prepare(self, inputs: Values) -> Values:
        plane = inputs @ np.eye(inputs.shape[3], self.slices[0].shape[3], dtype="f")
        differences = side_by_side(*(one - plane for one in self.slices))
        if self.measured:
            differences = _only_noise(differences, self.measured.coarse_deviations(inputs) * 2**0.5)
        return side_by_side(inputs, differences)

    def prepare_targets(self, targets: Values) -> Values:
        return targets


def middle_and_others(window: Sequence[Slice]) -> tuple[Slice, tuple[Slice, ...]]:
    middle = len(window) // 2
    return window[middle], (*window[:middle], *window[middle + 1 :])


def as_window(plane: Slice, others: Sequence[Slice]) -> list[Slice]:
    """The inverse of `middle_and_others`."""
    return [*others[: len(others) // 2], plane, *others[len(others) // 2 :]]


def among(steps: Steps, others: Sequence[Values]) -> Steps:
    """Fitted steps, in which any `Context` has these neighbours."""

    def given(index: int) -> Step:
        def prepared(values: Values) -> Values:
            return functools.reduce(
                lambda x, step: step.prepare_neighbour(x), steps[:index], values
            )

        measured = next((x for x in steps[:index] if isinstance(x, MeasuredNoise)), None)
        return Neighbours(list(map(prepared, others)), measured)

    return tuple(given(i) if isinstance(step, Context) else step for i, step in enumerate(steps))
