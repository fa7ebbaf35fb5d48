"""Stores an output in the type that was asked for, and tells what that type loses."""

import warnings

import numpy as np

from deepcam_jax.images import color

_MOST_LOST_LIGHT, _MOST_CLIPPED = 0.02, 1e-3


class Store:
    """Turns floats into the numbers of the type `units`, and holds them as `dtype`."""

    def __init__(self, units: np.dtype, dtype: np.dtype) -> None:
        self._units, self._dtype = units, dtype
        self._count, self._clipped, self._light, self._gained = 0, 0, 0.0, 0.0

    def converted(self, values: np.ndarray) -> np.ndarray:
        if self._dtype != self._units:
            values = values.astype(float) * (
                color.white_of(self._units) / color.white_of(self._dtype)
            )
        with np.errstate(over="ignore"):  # it is counted
            stored = color.from_float(values, self._dtype)
        self._tally(values[::5], stored[::5])
        return stored

    def _tally(self, values: np.ndarray, stored: np.ndarray) -> None:
        self._count += values.size
        if self._dtype.kind == "f":
            self._clipped += int(np.isinf(stored).sum())
            return
        levels = values * np.float32(color.white_of(self._dtype))
        changes = stored - levels
        is_rounded = np.abs(changes) <= 0.51
        if self._dtype != self._units:
            self._clipped += int(np.sum(np.abs(changes) > np.maximum(2, 0.02 * stored)))
        self._gained += float(changes.sum(where=is_rounded))
        self._light += float(levels.sum() - stored.min() * float(values.size))  # less any offset

    def warn_of_losses(self, name: str) -> None:
        if self._clipped > _MOST_CLIPPED * self._count * (self._dtype.kind != "f"):
            cause = f"{name} has values that {self._dtype} cannot hold, and they are clipped"
            warnings.warn(f"{cause}; choose a wider --dtype", stacklevel=4)
        # Rounding errors that are only random add up to about the root of their number.
        elif abs(self._gained) > max(_MOST_LOST_LIGHT * self._light, self._count**0.5):
            share = self._gained / max(self._light, abs(self._gained))
            cause = f"rounding to {self._dtype} changes the light in {name} by {share:+.0%}"
            warnings.warn(f"{cause}; pass --dtype float32, or in Python dtype=", stacklevel=4)
