"""What an exported model must be given, since a graph sees only a tile and never its type."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from deepcam_jax.errors import InputError
from deepcam_jax.formats.picture import Picture
from deepcam_jax.images import color, ranges
from deepcam_jax.images.ranges import UNIT, Range
from deepcam_jax.inference import measuring
from deepcam_jax.inference.plan import InferenceOptions, make_plan
from deepcam_jax.model.parameters import Model


class InputSpec(NamedTuple):
    model: Model  # with any steps that were fitted
    inputs: Range  # the user's values that are 0 and 1 to the graph
    outputs: Range
    usual: Range  # of the graph's inputs
    words: str  # what it takes


def _of_type(dtype: np.dtype | str | None) -> Range:
    return Range.of(0, color.white_of(dtype or float))


def as_learned(model: Model) -> InputSpec:
    levels, words = model.levels, "values from 0 to 1"
    if model.architecture.one_sided and levels.inputs == levels.outputs:
        words = "values in any units"
    elif levels.inputs != UNIT:
        words = f"raw values like those of the {levels.input_type} images that it learned from"
    elif model.measures_noise and not levels.output_type:
        words = "values in any units"
    elif (white := _of_type(levels.input_type).white[0]) > 1:
        words = f"values from 0 to {white:g}"
    units = map(_of_type, (levels.input_type, levels.output_type or levels.input_type))
    words += ", and measures the noise of each tile by itself" if model.measures_noise else ""
    return InputSpec(model, next(units), next(units), levels.inputs, words)


def in_range(model: Model, ends: Sequence[float]) -> InputSpec:
    """For data that have this black and white."""
    if not model.takes_a_range:
        raise InputError("this model needs no range, so give none")
    units = ranges.given_range(ends, float)
    return InputSpec(model, units, units, UNIT, f"values from {ends[0]:g} to {ends[1]:g}")


def like(model: Model, picture: Picture) -> InputSpec:
    """For data like a picture's, whose range and noise are measured now, as `restore` would."""
    if model.architecture.one_sided:
        raise InputError("this model measures nothing, and takes any values; leave out --like")
    plan = make_plan(picture, InferenceOptions(model))
    image, sample = plan.picture.image, measuring.sample_of(plan.picture)
    if model.measures_noise and len(picture.image.data_roles) > 1:
        raise InputError("each channel has its own noise; give an image of one channel")
    steps = plan.measured[0].steps if plan.measured else plan.fitted_to(sample[0], 0)
    usual = Range.of(*ranges.extremes(sample[0][..., :1]))
    if usual.black == usual.white:
        raise InputError("it is blank, so there is nothing to measure")
    kept = (
        steps if model.measures_noise else (*plan.steps[: plan.value_range != UNIT], *model.steps)
    )
    fitted = Model(model.architecture, model.parameters, model.provenance, steps=kept)
    words = "raw values from the microscope and the settings that it was exported for"
    return InputSpec(fitted, _of_type(image.dtype), _of_type(plan.units), usual, words)
