"""What can be wrong with a pair whose names and sizes fit."""

from typing import NamedTuple

import numpy as np

from deepcam_jax.data import gain_offset
from deepcam_jax.images import alignment, color, resize

# Cameras drift by half a pixel, and plain decimation shifts by nearly half an input pixel.
_MOST_SHIFT_IN_TRUTH, _MOST_SHIFT_IN_INPUT = 0.75, 0.45
_COMPARED_SIDE = 512


class Fault(NamedTuple):
    verdict: str  # in a message, it follows the names of all pairs with this fault
    detail: str = ""  # of this pair alone


def _compared_planes(truth: np.ndarray, inputs: np.ndarray) -> list[np.ndarray]:
    """The part of a pair where the truth varies most, as two planes at the input's size."""
    scale, side = len(truth) // len(inputs), _COMPARED_SIDE
    tops, lefts = ({max(n - side, 0) * k // 2 for k in range(3)} for n in inputs.shape[:2])

    def part(pixels: np.ndarray, corner: tuple[int, int], scale: int) -> np.ndarray:
        top, left = corner
        return pixels[top * scale : (top + side) * scale, left * scale : (left + side) * scale]

    corners = [(top, left) for top in sorted(tops) for left in sorted(lefts)]
    corner = max(corners, key=lambda one: part(truth, one, scale)[::8, ::8].std(dtype=float))
    large = color.to_float(part(truth, corner, scale), np.float64).mean(axis=2)
    small = color.to_float(part(inputs, corner, 1), np.float64).mean(axis=2)
    return [resize.shrink(large, scale), small]


def _hot_pixel(truth: np.ndarray, inputs: np.ndarray) -> tuple[int, int] | None:
    """An input value far beyond all the rest, where the truth has nothing to match it."""
    if inputs.dtype == np.uint8:
        return None
    scale = len(truth) // len(inputs)
    row, column, band = map(int, np.unravel_index(inputs.argmax(), inputs.shape))
    low, high = np.quantile(inputs[::2, ::2, band], [0.001, 0.999]).tolist()
    around = tuple(slice(max(at - 2, 0) * scale, (at + 3) * scale) for at in (row, column))
    if high == low or inputs[row, column, band] < high + 4 * (high - low):
        return None
    return None if truth[around].max() > np.quantile(truth[::2, ::2], 0.999) else (row, column)


def _look_alike(planes: list[np.ndarray]) -> bool:
    """A smooth scene or a pure wave has few phases to compare, but its values still agree."""
    coarse = [gain_offset.local_means(plane, plane.shape) for plane in planes]
    return any(
        np.ptp(one) and np.ptp(other) and abs(np.corrcoef(one.ravel(), other.ravel())[0, 1]) > 0.85
        for one, other in (coarse, planes)
    )


def fault_of(truth: np.ndarray, inputs: np.ndarray) -> Fault | None:
    """What is wrong with a pair, if anything. Both are [height, width, channels], of one view."""
    if place := _hot_pixel(truth, inputs):
        verdict = "have a hot pixel in the input, which would outweigh the rest; correct it"
        return Fault(verdict, f" (row {place[0]}, column {place[1]})")
    planes = _compared_planes(truth, inputs)
    if not np.ptp(planes[0]) or min(planes[0].shape) < 16:
        return None
    is_related, (down, right) = alignment.align(*planes)
    most = max(_MOST_SHIFT_IN_TRUTH * len(inputs) / len(truth), _MOST_SHIFT_IN_INPUT)
    if max(abs(down), abs(right)) >= most:
        by = f" (by {right:.1f} input pixels across and {down:.1f} down)"
        return Fault("are shifted against each other; register them", by)
    if is_related or min(planes[0].shape) < 64 or _look_alike(planes):  # few pixels prove nothing
        return None
    return Fault("seem to show different scenes, or are blank; check their names")
