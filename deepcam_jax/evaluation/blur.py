"""A Gaussian blur: the plainest denoiser, which any other has to beat."""

import dataclasses
import re

import numpy as np
import scipy  # which loads a submodule only when it is used

from deepcam_jax.errors import InputError

SIGMAS = (0.5, 0.7, 1, 1.25, 1.5, 2, 2.5, 3, 4)


@dataclasses.dataclass(frozen=True)
class Blur:
    sigma: float
    scale = 1

    def upscale(self, luma: np.ndarray) -> np.ndarray:
        return scipy.ndimage.gaussian_filter(luma, self.sigma)


def blurs_named(name: object) -> list[Blur]:
    """For "blur" all that are worth trying, for "blur-1.5" that one, and otherwise none."""
    if not (found := isinstance(name, str) and re.fullmatch(r"blur(?:-(\d+\.?\d*))?", name)):
        return []
    if found[1] and not 0 < float(found[1]) <= max(SIGMAS):
        raise InputError(f"a blur's sigma must be above 0 and at most {max(SIGMAS)}")
    return [Blur(float(sigma)) for sigma in ([found[1]] if found[1] else SIGMAS)]
