"""The systems that the paper compares with, behind two calls: `learn` and `Baseline.upscale`.

`deepcam_jax.upscale` and `deepcam_jax.evaluate` take a `Baseline` in the place of a model. CNN-BP
is a DeepCAM, so it is not here: see the fine-tuning presets `cnn-bp40` and `cnn-bp80`.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from deepcam_jax._parallel import serial_blas
from deepcam_jax.baselines import _anchored, _deepam, _sparse_coding, _srcnn
from deepcam_jax.data import datasets, planes
from deepcam_jax.errors import DivergedError, InputError, unknown

__all__ = ["NAMES", "Baseline", "learn"]


class _Method(NamedTuple):
    learn: Callable[..., dict[str, np.ndarray]]
    upscale: Callable[[Mapping[str, np.ndarray], np.ndarray, int], np.ndarray]
    uncounted: str = "none"  # the prefix of the arrays that the paper's table leaves out


_METHODS = {
    "sc": _Method(_sparse_coding.learn, _sparse_coding.upscale, "pca"),
    "anr": _Method(_anchored.learn_anr, _anchored.upscale),
    "a+": _Method(_anchored.learn_a_plus, _anchored.upscale),
    "srcnn": _Method(_srcnn.learn, _srcnn.upscale, "biases.2"),
    "deepam": _Method(_deepam.learn, _deepam.upscale, "thresholds"),
}
NAMES = tuple(_METHODS)


@dataclasses.dataclass(frozen=True, eq=False)
class Baseline:
    """A learned system: its `name`, its `scale`, and the `arrays` that it learned."""

    name: str
    scale: int
    arrays: Mapping[str, np.ndarray] = dataclasses.field(repr=False)

    @property
    def parameter_count(self) -> int:
        """Counted from the arrays, by the convention of the paper's table."""
        uncounted = _METHODS[self.name].uncounted
        return sum(x.size for name, x in self.arrays.items() if not name.startswith(uncounted))

    def upscale(self, luma: np.ndarray) -> np.ndarray:
        """Enlarges a 2-D float array in [0, 1]."""
        return _METHODS[self.name].upscale(self.arrays, np.asarray(luma, np.float32), self.scale)


def learn(
    name: str, images: datasets.Images, *, scale: int = 2, seed: int = 0, **sizes: Any
) -> Baseline:
    """Learns one of `NAMES`: "sc", "anr", "a+", "srcnn" or "deepam".

    `sizes` change its published settings, which the page Python lists.
    """
    if name not in _METHODS:
        raise unknown("baseline", name, NAMES)
    if scale < 2:
        raise InputError(f"the baselines enlarge, so scale must be at least 2, not {scale}")
    pictures = [pixels for _, pixels in planes.load_pixels(images)]
    with serial_blas():
        arrays = _METHODS[name].learn(pictures, scale, seed, **sizes)
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise DivergedError(f"learning {name} gave NaN or infinity; try its default settings")
    return Baseline(name, scale, {key: np.asarray(x, np.float32) for key, x in arrays.items()})
