"""MATLAB's `imresize`: separable, antialiased when it shrinks, with mirrored edges."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy  # which loads a submodule only when it is used
from numpy.typing import DTypeLike

KERNEL_RADIUS = 2  # bicubic's, in pixels of the coarser grid


def _cubic(distance: np.ndarray, a: float = -0.5) -> np.ndarray:
    """Keys' kernel."""
    x = np.abs(distance)
    inner = ((a + 2) * x - (a + 3)) * x * x + 1
    outer = ((a * x - 5 * a) * x + 8 * a) * x - 4 * a
    return np.where(x <= 1, inner, np.where(x <= 2, outer, 0))


def _box(distance: np.ndarray) -> np.ndarray:
    return ((distance >= -0.5) & (distance < 0.5)).astype(float)


def _triangle(distance: np.ndarray) -> np.ndarray:
    return np.maximum(1 - np.abs(distance), 0)


def _lanczos(distance: np.ndarray) -> np.ndarray:
    return np.sinc(distance) * np.sinc(distance / 3) * (np.abs(distance) < 3)


def _gaussian(distance: np.ndarray) -> np.ndarray:
    """A standard deviation of 0.4 pixels."""
    return np.exp(-0.5 * (distance / 0.4) ** 2) * (np.abs(distance) <= KERNEL_RADIUS)


def _sharpened(distance: np.ndarray) -> np.ndarray:
    """Bicubic, with an unsharp mask of 40%."""
    return 1.4 * _cubic(distance) - 0.4 * _triangle(distance / 2) / 2


class Kernel(NamedTuple):
    """Distances are in pixels of the coarser grid, or if it does not antialias, of the input."""

    weight: Callable[[np.ndarray], np.ndarray]
    radius: int = KERNEL_RADIUS
    antialiases: bool = True


KERNELS = {
    "bicubic": Kernel(_cubic),
    "box": Kernel(_box),
    "gaussian": Kernel(_gaussian),
    "bilinear": Kernel(_triangle),
    "lanczos": Kernel(_lanczos, radius=3),
    "sharpened": Kernel(_sharpened),
    # OpenCV's INTER_CUBIC and INTER_LINEAR, and PyTorch's `interpolate`.
    "aliased_bicubic": Kernel(functools.partial(_cubic, a=-0.75), antialiases=False),
    "aliased_bilinear": Kernel(_triangle, antialiases=False),
}


def mirror(indices: np.ndarray, length: int) -> np.ndarray:
    """Folds indices into [0, length): ... 1 0 | 0 1 ... n-1 | n-1 n-2 ..."""
    folded = indices % (2 * length)
    return np.minimum(folded, 2 * length - 1 - folded)


@functools.lru_cache(maxsize=32)
def resize_matrix(
    old: int, new: int, kernel: str = "bicubic", dtype: DTypeLike = np.float32
) -> "scipy.sparse.csr_array":
    """The [new, old] matrix that resizes one axis."""
    weight, radius, antialiases = KERNELS[kernel]
    stretch = max(old / new, 1.0) if antialiases else 1.0
    centres = (np.arange(new)[:, None] + 0.5) * old / new - 0.5
    reach = int(np.ceil(radius * stretch))
    taps = np.floor(centres).astype(int) + np.arange(-reach, reach + 2)
    weights = weight((centres - taps) / stretch)
    weights /= weights.sum(axis=1, keepdims=True)
    rows, columns = np.nonzero(weights)
    entries = (weights[rows, columns], (rows, mirror(taps[rows, columns], old)))
    return scipy.sparse.csr_array(entries, shape=(new, old)).astype(dtype)


def nearest_indices(old: int, new: int) -> np.ndarray:
    """For each new pixel of an axis, the old one that its centre lies in."""
    return (2 * np.arange(new) + 1) * old // (2 * new)


def along_axis(matrix: "scipy.sparse.csr_array", values: np.ndarray, axis: int) -> np.ndarray:
    moved = np.moveaxis(values, axis, 0)
    product = matrix @ moved.reshape(len(moved), -1)
    return np.moveaxis(product.reshape(-1, *moved.shape[1:]), 0, axis)


def resize(values: np.ndarray, size: tuple[int, int], kernel: str = "bicubic") -> np.ndarray:
    """Resizes the first two axes of a float array to `size`, height first, with no rounding."""
    for axis, new in enumerate(size):
        if new != values.shape[axis]:
            matrix = resize_matrix(values.shape[axis], new, kernel, values.dtype)
            values = along_axis(matrix, values, axis)
    return values


def crop_to_multiple(pixels: np.ndarray, scale: int) -> np.ndarray:
    height, width = pixels.shape[:2]
    return pixels[: height - height % scale, : width - width % scale]


def shrink(values: np.ndarray, scale: int, kernel: str = "bicubic") -> np.ndarray:
    """Divides the height and the width, both multiples of `scale`, by it."""
    return resize(values, (values.shape[0] // scale, values.shape[1] // scale), kernel)


def enlarge(values: np.ndarray, scale: int) -> np.ndarray:
    return resize(values, (values.shape[0] * scale, values.shape[1] * scale))
