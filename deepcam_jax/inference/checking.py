"""Says what a user should know of a finished output."""

import logging
import warnings

import numpy as np

from deepcam_jax._parallel import serial_numpy
from deepcam_jax.images import color
from deepcam_jax.images.image import Image
from deepcam_jax.inference import storing
from deepcam_jax.inference.plan import Plan

_LOG = logging.getLogger(__name__)


def in_output_units(plan: Plan, plane: np.ndarray) -> np.ndarray:
    """A plane of the input, without any alpha, as a model that did nothing would give it."""
    colors = plane[..., : len(plan.picture.image.data_roles)]
    values = plan.normalization.passed_on(color.to_float(colors, np.float64))
    return values * color.white_of(plan.units)


@serial_numpy()
def check(plan: Plan, output: Image, tally: storing.Tally) -> None:
    image = plan.picture.image
    if (
        plan.restores_in_place
        and (plan.model.measures_noise or plan.model.architecture.one_sided)
        and image.has_alpha
        and np.mean(np.diff(image.plane(0, slice(64))[..., -1]) != 0) > 0.7
    ):
        cause = f"the last channel of {plan.name} is taken for alpha, and is not denoised"
        warnings.warn(f"{cause}; if it is a stain, give the axes, such as YXC", stacklevel=4)
    if 2 * tally.spared > tally.values:
        advice = "so little changes; see --model microscope"
        _LOG.info("%s has almost no white noise, %s", plan.name, advice)
    storing.warn_of_losses(tally, output.dtype, plan.name)
