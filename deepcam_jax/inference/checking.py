"""Says what a user should know of a finished output."""

import logging
import warnings

import numpy as np

from deepcam_jax._parallel import serial_numpy
from deepcam_jax.formats.picture import Picture
from deepcam_jax.images import color
from deepcam_jax.images.image import Image
from deepcam_jax.inference import residuals, storing
from deepcam_jax.inference.plan import Plan
from deepcam_jax.model.measured.steps import HotPixels, without_hot_pixels

_LOG = logging.getLogger(__name__)


def in_output_units(plan: Plan, plane: np.ndarray) -> np.ndarray:
    """A plane of the input, without any alpha, as a model that did nothing would give it."""
    ranges, colors = plan.normalization, plane[..., : len(plan.picture.image.data_roles)]
    values = ranges.outputs.from_unit(ranges.inputs.to_unit(color.to_float(colors, np.float64)))
    return values * color.white_of(plan.units)


def _check_denoising(plan: Plan, plane: np.ndarray, output: np.ndarray) -> None:
    before = in_output_units(plan, plane)
    if residuals.removed_structure(before, output[..., : before.shape[2]]):
        cause = f"what was removed from {plan.name} looks like structure, and not only noise"
        warnings.warn(f"{cause}; `deepcam restore --check` draws it", stacklevel=5)
    has_spikes = np.max(before - output[..., : before.shape[2]]) > np.ptp(output)
    if has_spikes and plan.model.step(HotPixels) and (without_hot_pixels(before) != before).any():
        _LOG.info("%s has hot pixels, which were replaced", plan.name)
    if plan.picture.image.has_alpha and np.mean(np.diff(plane[:64, :, -1]) != 0) > 0.7:
        cause = f"the last channel of {plan.name} is taken for alpha, and is not denoised"
        warnings.warn(f"{cause}; if it is a stain, give the axes, such as YXC", stacklevel=5)


@serial_numpy()
def check(plan: Plan, output: Image, tally: storing.Tally) -> None:
    """Of a denoiser's output, the centre of the middle plane is looked at."""
    if plan.model.measures_noise and plan.size == plan.picture.image.size:
        centre, result = residuals.centre_of(output), Picture(output, no_data=plan.picture.no_data)
        _check_denoising(plan, plan.picture.filled_plane(*centre), result.filled_plane(*centre))
    if 2 * tally.spared > tally.values:
        advice = "so little changes; see --model microscope"
        _LOG.info("%s has almost no white noise, %s", plan.name, advice)
    storing.warn_of_losses(tally, output.dtype, plan.name)
