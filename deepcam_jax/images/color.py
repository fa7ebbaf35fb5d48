"""Sample types and luma."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

# MATLAB's rgb2ycbcr: BT.601 with black at 16 and white at 235.
LUMA_WEIGHTS = np.array([65.481, 128.553, 24.966]) / 255
LUMA_BLACK = 16 / 255
LUMA_RANGE = 219 / 255
# Brightness and two differences of colour. It is orthonormal, so white noise stays white.
OPPONENT = (np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])).astype("f")


def white_of(dtype: DTypeLike) -> int:
    """The stored value that `to_float` takes to 1."""
    return 1 if np.dtype(dtype).kind == "f" else np.iinfo(np.dtype(dtype).name).max


def to_float(pixels: np.ndarray, dtype: DTypeLike = np.float32) -> np.ndarray:
    """Integers are divided by their type's largest; floats keep their values."""
    if pixels.dtype.kind == "f":
        return pixels.astype(dtype, copy=False)
    return np.divide(pixels, white_of(pixels.dtype), dtype=dtype)


def from_float(values: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """The inverse of `to_float`. Integers are clipped, and halves round up as MATLAB's do."""
    if np.dtype(dtype).kind == "f":
        return values.astype(dtype, copy=False)
    white = white_of(dtype)
    scaled = np.multiply(values, white, dtype=np.float64 if white > 2**16 else None)
    scaled += 0.5
    if np.dtype(dtype).kind == "i":
        return np.floor(scaled).clip(-white - 1, white).astype(dtype)
    return np.clip(scaled, 0, white, out=scaled).astype(dtype)


def to_linear(values: np.ndarray) -> np.ndarray:
    """From sRGB's curve to light."""
    curved = ((np.maximum(values, 0.04045) + 0.055) / 1.055) ** 2.4
    return np.where(values <= 0.04045, values / 12.92, curved)


def from_linear(light: np.ndarray) -> np.ndarray:
    curved = 1.055 * np.maximum(light, 0.0031308) ** (1 / 2.4) - 0.055
    return np.where(light <= 0.0031308, light * 12.92, curved)


def luma(values: np.ndarray) -> np.ndarray:
    """Y of RGB floats, not rounded. A gray image is its own luma."""
    values = np.atleast_3d(values)
    if values.shape[2] == 1:
        return values[..., 0]
    return np.einsum("hwc,c->hw", values, LUMA_WEIGHTS.astype(values.dtype)) + LUMA_BLACK


def stored_luma(pixels: np.ndarray) -> np.ndarray:
    """Float64 luma, rounded to the depth of `pixels`, as MATLAB's `rgb2ycbcr` returns it."""
    return to_float(from_float(luma(to_float(pixels, np.float64)), pixels.dtype), np.float64)


def are_stains(planes: Sequence[np.ndarray]) -> bool:
    """Whether a channel is empty or far fainter than another, as stains saved as RGB may be."""
    some = [to_float(plane[:: len(plane) // 256 + 1]) for plane in planes]
    grain = sum(np.abs(np.diff(rows, axis=1)).sum(axis=(0, 1)) for rows in some)
    return planes[0].shape[1] > 8 and bool(np.max(grain) > 5 * np.min(grain))
