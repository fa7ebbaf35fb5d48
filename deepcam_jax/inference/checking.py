"""Says what a user should know of a finished output."""

import logging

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
def check(plan: Plan, output: Image, statistics: storing.Statistics) -> None:
    if 2 * statistics.spared > statistics.values:
        advice = "so little changes; see --model microscope"
        _LOG.info("%s has almost no white noise, %s", plan.name, advice)
    storing.warn_of_losses(statistics, output.dtype, plan.name)
