"""The step by which a network sees the slices or the frames on each side of a plane.

A window is a plane among its neighbours, in the order of their stack, and so the plane is the
middle one. Each neighbour goes through the same fitted steps as the plane itself.
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from deepcam_jax.model.measured.events import only_noise
from deepcam_jax.model.measured.steps import MeasuredNoise
from deepcam_jax.model.operations import Values, side_by_side
from deepcam_jax.model.preprocessing import Step, Steps


@dataclasses.dataclass(frozen=True)
class Context(Step):
    """Adds `count` neighbours on each side, from along `axis` if an image has it."""

    count: int
    axis: str | None = None
    reach = 8

    @property
    def guides(self) -> int:  # type: ignore[override]
        return 2 * self.count

    def with_neighbours(self, others: Sequence[Values], earlier: Steps) -> Step:
        """The step that has these neighbours, which the `earlier` steps have prepared."""
        return _Differences(
            others, next((x for x in earlier if isinstance(x, MeasuredNoise)), None)
        )


@dataclasses.dataclass(frozen=True, eq=False)
class _Differences(Step):
    """A `Context` that has its slices. As differences, they do not depend on the plane's level.

    Where the noise has been measured, what is clearly more than noise is taken out of them. So a
    brief event is not averaged away, even if the network never saw one.
    """

    slices: Sequence[Values]
    measured: MeasuredNoise | None

    def prepare(self, inputs: Values) -> Values:
        plane = inputs @ np.eye(inputs.shape[3], self.slices[0].shape[3], dtype="f")
        differences = side_by_side(*(other - plane for other in self.slices))
        if self.measured:
            noise_at = self.measured.coarse_deviations
            differences = only_noise(plane, differences, len(self.slices), noise_at)
        return side_by_side(inputs, differences)

    def prepare_targets(self, targets: Values) -> Values:
        return targets


def middle_and_others[Slice](window: Sequence[Slice]) -> tuple[Slice, tuple[Slice, ...]]:
    middle = len(window) // 2
    return window[middle], (*window[:middle], *window[middle + 1 :])


def as_window[Slice](plane: Slice, others: Sequence[Slice]) -> list[Slice]:
    """The inverse of `middle_and_others`."""
    return [*others[: len(others) // 2], plane, *others[len(others) // 2 :]]


def with_neighbours(steps: Steps, others: Sequence[Values]) -> Steps:
    """Fitted steps, in which any `Context` has these neighbours."""

    def given(index: int, context: Context) -> Step:
        def prepared(values: Values) -> Values:
            return functools.reduce(
                lambda x, step: step.prepare_neighbour(x), steps[:index], values
            )

        return context.with_neighbours(list(map(prepared, others)), steps[:index])

    return tuple(
        given(i, step) if isinstance(step, Context) else step for i, step in enumerate(steps)
    )
