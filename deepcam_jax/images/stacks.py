"""A sample of a stack, on which its noise is measured once for all its planes."""

from collections.abc import Sequence

import numpy as np

from deepcam_jax.images import color, noise_lines
from deepcam_jax.images.noise import BLOCK

_MOST_PLANES, _STRIP_ROWS = 8, 64
_MOST_DISAGREEMENT = 1.6  # between a plane's own noise and what the whole sample predicts for it


def sampled_indices(count: int) -> range:
    return range(0, count, -(-count // _MOST_PLANES))


def as_sample(planes: Sequence[np.ndarray], most_values: int = 2**24) -> np.ndarray:
    """[1, rows, width, channels] as floats: the planes one under another, or strips of them."""
    height = len(planes[0])
    rows = np.arange(height - height % BLOCK if len(planes) > 1 and height > BLOCK else height)
    rows = rows[rows // _STRIP_ROWS % -(-len(planes) * planes[0].size // most_values) == 0]
    sample = np.concatenate([plane[rows] for plane in planes])[None]
    return color.to_float(sample, np.result_type(sample, np.float32))


def share_their_noise(planes: Sequence[np.ndarray]) -> bool:
    """Whether planes look like one acquisition, and not like several channels or cameras."""

    def gray(some: Sequence[np.ndarray]) -> np.ndarray:
        return np.moveaxis(as_sample(some), 3, 0)[:, 0, ..., None]

    whole = noise_lines.measure(gray(planes))
    for own in (noise_lines.measure(gray([plane])) for plane in planes if np.ptp(plane)):
        ours, theirs = (
            np.mean(x.deviations(own.mean)[:2], axis=0) * x.deviation for x in (own, whole)
        )
        if (np.maximum(ours, theirs) > _MOST_DISAGREEMENT * np.minimum(ours, theirs)).any():
            return False
    return True
