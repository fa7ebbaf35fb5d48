"""`Levels`: how formats 1 and 2, and `Model.levels`, spell a model's preprocessing."""

from typing import NamedTuple

import numpy as np

from deepcam_jax.images.ranges import UNIT, Range
from deepcam_jax.model.architecture import Architecture
from deepcam_jax.model.local import Neighbours, local_steps
from deepcam_jax.model.measured.steps import NoiseScaling
from deepcam_jax.model.preprocessing import Normalization, Steps, channel_steps


class Levels(NamedTuple):
    """The fields of a `Normalization`, and the deviation of a `NoiseScaling` or else zero."""

    inputs: Range = UNIT
    outputs: Range = UNIT
    input_type: str | None = None
    output_type: str | None = None
    noise: float = 0.0

    @property
    def changes_values(self) -> bool:
        """Whether a value comes out as clearly another, apart from any restoring."""
        ends = np.array([[0.0], [1.0]])
        return not np.allclose(self.outputs.to_unit(self.inputs.from_unit(ends)), ends, atol=0.1)


def as_steps(levels: Levels, sizes: Architecture) -> Steps:
    """The usual steps for a model of these sizes, with those that `levels` call for."""
    ranges = Normalization(*levels[:4])
    before = () if ranges == Normalization() else (ranges,)
    after = (NoiseScaling(levels.noise),) if levels.noise else ()
    if sizes.one_sided:
        return *before, *channel_steps(1, 1, 1), *local_steps(Neighbours(max(sizes.guides - 1, 0)))
    return *before, *channel_steps(sizes.scale, sizes.channels, sizes.output_channels), *after
