"""Whether a denoised picture can be stored as whole numbers, judged from the noisy one."""

import numpy as np

from deepcam_jax.images import regions
from deepcam_jax.model.local import spikiness
from deepcam_jax.model.operations import box_mean

_SIDE, _ROUNDING_VARIANCE = 256, 1 / 12
_MOST_ERROR, _MOST_LIGHT, _LEAST_NOISY = 0.005, 0.01, 0.003


def part_to_judge(plane: np.ndarray) -> np.ndarray:
    return plane[regions.central(plane.shape, _SIDE)].astype(np.float32)


def would_ruin(counts: np.ndarray) -> bool:
    """For [planes, height, width, channels]. A blur stands in for the denoiser's result.

    Rounding ruins it if its error is not small beside both the contrast and the noise, or if it
    changes the light, as it does to a tenth of a photon. A picture with no noise stays as it is.
    """
    spikes = spikiness(counts)
    if np.mean(spikes > 0) < _LEAST_NOISY or min(counts.shape[1:3]) < 9:
        return False
    result = box_mean(counts, 9)
    contrast = np.ptp(np.quantile(result[:, ::2, ::2], [0.001, 0.999])) / 5
    noise = max(np.median(spikes[spikes > 0]), contrast / 4)
    errors = np.round(result) - result
    shift = abs(errors.mean()) - 3 * 9 * errors.std() / errors.size**0.5  # less what chance gives
    is_light_changed = shift > _MOST_LIGHT * (result.mean() - counts.min())
    return bool(is_light_changed or _MOST_ERROR * contrast * noise < _ROUNDING_VARIANCE)
