"""Ranges of values, and the map between them and the [0, 1] in which models work.

Values here are as `color.to_float` gives them: integers over their type's largest, floats as they
are.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike

from deepcam_jax.errors import InputError
from deepcam_jax.images import color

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

    def _black_and_span(self, values: Any) -> tuple[np.ndarray, np.ndarray]:
        black, span = np.array(self.black), np.subtract(self.white, self.black)
        if len(black) > 1 and len(black) != values.shape[-1]:
            black, span = black.mean(keepdims=True), span.mean(keepdims=True)
        return black.astype(values.dtype), span.astype(values.dtype)

    def to_unit(self, values: Any) -> Any:
        """For NumPy or JAX floats, channels last."""
        black, span = self._black_and_span(values)
        return values if self == UNIT else (values - black) / span

    def from_unit(self, values: Any) -> Any:
        black, span = self._black_and_span(values)
        return values if self == UNIT else values * span + black

    def stored_as(self, dtype: DTypeLike) -> list[list[float]]:
        """Each [black, white], in the numbers that an array of `dtype` holds."""
        top = color.white_of(dtype)
        spelling = ".6g" if top == 1 else ".0f"
        return [
            [float(format(x * top, spelling)) + 0 for x in ends] for ends in zip(*self, strict=True)
        ]


UNIT = Range()


def as_text(ranges: list[list[float]]) -> str:
    return ", ".join(f"{black:g} to {white:g}" for black, white in ranges)


class Levels(NamedTuple):
    """How a model's values relate to a picture's.

    Attributes:
        inputs: the range that the model takes as [0, 1].
        outputs: the range that its [0, 1] stands for.
        input_type: the dtype of the inputs that it learned from, unless the range is `UNIT`.
        output_type: the dtype to give, if the true images had another than their inputs.
        noise: if not zero, each plane is scaled until its noise has this deviation, and back.
    """

    inputs: Range = UNIT
    outputs: Range = UNIT
    input_type: str | None = None
    output_type: str | None = None
    noise: float = 0.0

    @property
    def changes_values(self) -> bool:
        """Whether a value comes out as clearly another, apart from any restoring."""
        ends = np.array([[0.0], [1.0]])
        return not np.allclose(self.outputs.to_unit(self.inputs.from_unit(ends)), ends, atol=0.1)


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


def range_of(found: Iterable[np.ndarray], dtype: DTypeLike) -> Range:
    """The range of images with these `extremes`. Colours share one, and other bands do not.

    It is `UNIT` for 8 bits, and wherever the values fill about that.
    """
    if np.dtype(dtype) == np.uint8 or not (found := list(found)):
        return UNIT
    if {one.shape[1] for one in found} <= {1, 3}:
        found = [np.array([[one.min()], [one.max()]]) for one in found]
    low, high = np.min(found, axis=(0, 1)), np.max(found, axis=(0, 1))
    is_unit = (low >= -0.25) & (high <= 1.25) & (high - low >= 0.5) | (high == low)
    return _spanning(low, high, is_unit)


def range_of_picture(slices: np.ndarray, has_bands: bool = False) -> Range:
    """The range in which a model that learned on [0, 1] should see [..., channels].

    One picture may be dark or faint by nature, so this is `UNIT` more readily than `range_of`.
    Hot pixels count, because too much contrast does a model far more harm than too little.
    """
    if slices.dtype == np.uint8:
        return UNIT
    axes = tuple(range(slices.ndim - 1)) if has_bands else None
    low, high = (
        color.to_float(np.ravel(end(slices, axes)), np.float64) for end in (np.min, np.max)
    )
    has_spare_bits = (slices.dtype.kind != "f") & (high < 0.26)
    is_faint = (high > low) & (has_spare_bits | (high - low < 0.07))
    return _spanning(low, high, (low >= -0.5) & (high <= 1.5) & ~is_faint)


def given_range(ends: Sequence[float], dtype: DTypeLike) -> Range:
    """From a user's black and white, in the numbers that an array of `dtype` holds."""
    if np.shape(ends) != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
        raise InputError("the range takes a black and a larger white, such as 0,4095")
    return Range.of(*np.divide(ends, color.white_of(dtype)))
