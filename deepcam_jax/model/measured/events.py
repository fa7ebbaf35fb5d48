"""Takes what measured noise cannot explain out of the differences between slices."""

import numpy as np

from deepcam_jax.model.operations import Map, Values, beside

# The deviations at which a difference is taken to be real. Any lower, and chance makes faint blobs.
_LIKELY, _CERTAIN = 4, 5.5
_LEFT_BY_BLURS = 19 / 81  # of white noise, by two of `_blurred`


def _blurred(values: Values) -> Values:
    for axis in (1, 2):
        values = sum(beside(values, axis), values)
    return values / 9


def _certainty(scores: Values) -> Values:
    return ((abs(scores) - _LIKELY) / (_CERTAIN - _LIKELY)).clip(0, 1)


def _events(differences: Values, deviations: Values) -> Values:
    """The patches that stand out from noise of this size, with their faint rims."""
    smooth = _blurred(differences)
    cores = _certainty(_blurred(smooth) / deviations / _LEFT_BY_BLURS)
    return smooth * (_blurred(_blurred(cores)) * 6).clip(0, 1)


def only_noise(plane: Values, differences: Values, count: int, noise_at: Map) -> Values:
    """The differences of `count` neighbours from a plane, without what noise cannot explain.

    Their mean comes first, since an event in the plane itself shows best there.
    """
    mean = differences @ np.full((count, 1), 1 / count, np.float32)
    deviations = noise_at(_blurred(_blurred(plane + mean * 0.5)))
    rest = differences - _events(mean, deviations * (1 + 1 / count) ** 0.5)
    rest = rest - _events(rest, deviations * 2**0.5)
    deviations = noise_at(plane + differences * 0.5).clip(deviations, None)
    return rest * (1 - _certainty(rest / deviations / 2**0.5))
