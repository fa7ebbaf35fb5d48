"""Ranges of values, and the map between them and the [0, 1] in which models work.

Values are as `color.to_float` gives them: integers over their type's largest, floats as they are.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike

from deepcam_jax.errors import InputError
from deepcam_jax.images import color
from deepcam_jax.images.image import Role, Roles

_SAMPLED_PIXELS = 250_000
_HOT_SHARE = 1e-4


class Range(NamedTuple):
    """The values that stand for 0 and for 1: one pair for all channels, or one for each."""

    black: tuple[float, ...] = (0.0,)
    white: tuple[float, ...] = (1.0,)

    @classmethod
    def of(cls, black: Any, white: Any) -> Self:
        ends = np.ravel(black).astype(float), np.ravel(white).astype(float)
        is_common = not any(map(np.ptp, ends))
        return cls(*(tuple(end[: 1 if is_common else None].tolist()) for end in ends))

    def _black_and_width(self, values: Any) -> tuple[np.ndarray, np.ndarray]:
        black, width = np.array(self.black), np.subtract(self.white, self.black)
        if len(black) > 1 and len(black) != values.shape[-1]:
            black, width = black.mean(keepdims=True), width.mean(keepdims=True)
        return black.astype(values.dtype), width.astype(values.dtype)

    def to_unit(self, values: Any) -> Any:
        """Floats, channels last, with black at 0 and white at 1."""
        black, width = self._black_and_width(values)
        return values if self == UNIT else (values - black) / width

    def from_unit(self, values: Any) -> Any:
        black, width = self._black_and_width(values)
        return values if self == UNIT else values * width + black

    def stored_as(self, dtype: DTypeLike) -> list[list[float]]:
        """Each [black, white], in the numbers that an array of `dtype` holds."""
        top = color.white_of(dtype)
        spelling = ".6g" if top == 1 else ".0f"
        pairs = zip(self.black, self.white, strict=True)
        return [[float(format(x * top, spelling)) + 0 for x in ends] for ends in pairs]


UNIT = Range()


def as_text(ranges: list[list[float]]) -> str:
    return ", ".join(f"{black:g} to {white:g}" for black, white in ranges)


def extremes(pixels: np.ndarray) -> np.ndarray:
    """[2, channels]: the least and the greatest values, less a few hot pixels."""
    step = max(round((pixels.shape[0] * pixels.shape[1] / _SAMPLED_PIXELS) ** 0.5), 1)
    values = color.to_float(np.atleast_3d(pixels[::step, ::step]), np.float64)
    return np.quantile(values, [_HOT_SHARE, 1 - _HOT_SHARE], axis=(0, 1), method="nearest")


def _spanning(low: np.ndarray, high: np.ndarray, is_unit: np.ndarray) -> Range:
    # Black is zero, unless values fall below it or stand on a pedestal.
    black = np.where((low < 0) | (low > high / 4), low, 0)
    white = np.where(high > black, high, black + np.maximum(np.abs(black), 1))
    return Range.of(np.where(is_unit, 0, black), np.where(is_unit, 1, white))


def range_of(found: Iterable[np.ndarray], dtype: DTypeLike, roles: Roles) -> Range:
    """The range of images with these `extremes`. Colours share one, and other bands do not.

    It is `UNIT` for 8 bits, and wherever the values fill about that.
    """
    if np.dtype(dtype) == np.uint8 or not (found := list(found)):
        return UNIT
    if Role.BAND not in roles:
        found = [np.array([[ends.min()], [ends.max()]]) for ends in found]
    low, high = np.min(found, axis=(0, 1)), np.max(found, axis=(0, 1))
    is_unit = (low >= -0.25) & (high <= 1.25) & (high - low >= 0.5) | (high == low)
    return _spanning(low, high, is_unit)


def range_of_picture(least: np.ndarray, greatest: np.ndarray) -> Range:
    """The range in which a model that learned on [0, 1] should see a picture with these values.

    One picture may be dark or faint by nature, so this is `UNIT` more readily than `range_of`.
    Hot pixels count, because too much contrast does a model far more harm than too little.
    """
    low, high = (color.to_float(end, np.float64) for end in (least, greatest))
    has_spare_bits = (least.dtype.kind != "f") & (high < 0.26)
    is_faint = (high > low) & (has_spare_bits | (high - low < 0.07))
    return _spanning(low, high, (low >= -0.5) & (high <= 1.5) & ~is_faint)


def given_range(ends: Sequence[float], dtype: DTypeLike) -> Range:
    """From a user's black and white, in the numbers that an array of `dtype` holds."""
    if np.shape(ends) != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
        raise InputError("the range takes a black and a larger white, such as 0,4095")
    return Range.of(*np.divide(ends, color.white_of(dtype)))
