"""What can be wrong with a pair whose names and sizes fit."""

from typing import NamedTuple

import numpy as np

from deepcam_jax.images import alignment, color, resize
from deepcam_jax.model.measured.steps import without_hot_pixels

# Cameras drift by half a pixel, and plain decimation shifts by nearly half an input pixel.
_MOST_SHIFT_IN_TRUTH, _MOST_SHIFT_IN_INPUT = 0.75, 0.45
_COMPARED_SIDE = 512


class Fault(NamedTuple):
    verdict: str  # in a message, it follows the names of all pairs with this fault
    detail: str = ""  # of this pair alone
    is_certain: bool = True  # or else the input shows nothing, as an empty slice of a stack does


_DIFFERENT_SCENES = Fault("seem to show different scenes, or are blank; check their names")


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
    small = without_hot_pixels(part(inputs, corner, 1)).mean(axis=2)
    return [resize.shrink(large, scale), small]


def hot_pixel(truth: np.ndarray, inputs: np.ndarray) -> Fault | None:
    """An input value far beyond all the rest, where the truth has nothing to match it."""
    if inputs.dtype == np.uint8:
        return None
    scale = len(truth) // len(inputs)
    row, column, band = map(int, np.unravel_index(inputs.argmax(), inputs.shape))
    low, high = np.quantile(inputs[::2, ::2, band], [0.005, 0.995]).tolist()
    around = tuple(slice(max(at - 2, 0) * scale, (at + 3) * scale) for at in (row, column))
    if high == low or inputs[row, column, band] < high + 4 * (high - low):
        return None
    if truth[around].max() > np.quantile(truth[::2, ::2], 0.995):
        return None
    verdict = "have a hot pixel in the input, which would outweigh the rest; correct it"
    return Fault(verdict, f" (row {row}, column {column})")


def _block_means(plane: np.ndarray, side: int) -> np.ndarray:
    blocks = resize.crop_to_multiple(plane, side)
    return blocks.reshape(-1, side, blocks.shape[1] // side, side).mean(axis=(1, 3))


def _is_only_noise(plane: np.ndarray) -> bool:
    """Whether a plane varies, but has neither broad shapes nor bright spots."""
    fine = _block_means(plane, 4)
    deviations = np.abs(fine - np.median(fine))
    has_spots = deviations.max() > 9 * deviations.mean()
    return bool(
        np.ptp(fine) and not has_spots and 16 * _block_means(fine, 4).var() < 3 * fine.var()
    )


def misalignment(truth: np.ndarray, inputs: np.ndarray) -> Fault | None:
    """A shift or another scene, if any. Both are [height, width, channels], of one view."""
    planes = _compared_planes(truth, inputs)
    if not np.ptp(planes[0]) or min(planes[0].shape) < 16:
        return None
    is_related, (down, right) = alignment.align(*planes)
    most = max(_MOST_SHIFT_IN_TRUTH * len(inputs) / len(truth), _MOST_SHIFT_IN_INPUT)
    if max(abs(down), abs(right)) >= most:
        by = f" (by {right:.1f} input pixels across and {down:.1f} down)"
        return Fault("are shifted against each other; check their names, register them", by)
    if is_related or min(planes[0].shape) < 64:  # few pixels prove nothing
        return None
    return _DIFFERENT_SCENES._replace(is_certain=not _is_only_noise(planes[1]))
