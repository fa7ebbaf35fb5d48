"""A sample of a stack, on which its noise is measured once for all its planes."""

from collections.abc import Sequence

import numpy as np

from deepcam_jax.images import color

_MOST_PLANES, _STRIP_ROWS, _BLOCK = 8, 64, 8


def sampled_indices(count: int) -> range:
    return range(0, count, -(-count // _MOST_PLANES))


def as_sample(planes: Sequence[np.ndarray], most_values: int = 2**24) -> np.ndarray:
    """[1, rows, width, channels] as floats: the planes one under another, or strips of them."""
    height = len(planes[0])
    rows = np.arange(height - height % _BLOCK if len(planes) > 1 and height > _BLOCK else height)
    rows = rows[rows // _STRIP_ROWS % -(-len(planes) * planes[0].size // most_values) == 0]
    sample = np.concatenate([plane[rows] for plane in planes])[None]
    return color.to_float(sample, np.result_type(sample, np.float32))
