"""An array whose planes stay in their file until they are asked for."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class LazyArray:
    """`read(index)` gives all that lies at one flat index of the first `stack_ndim` axes."""

    shape: tuple[int, ...]
    dtype: np.dtype
    stack_ndim: int
    read: Callable[[int], np.ndarray]

    def __getitem__(self, key: tuple[int | slice, ...]) -> np.ndarray:
        stack, each = self.shape[: self.stack_ndim], self.shape[self.stack_ndim :]
        indices = np.arange(np.prod(stack)).reshape(stack)[key[: len(stack)]]
        within = key[len(stack) :]
        parts = np.empty(indices.shape + np.broadcast_to(0, each)[within].shape, self.dtype)
        for place, index in np.ndenumerate(indices):
            parts[place] = self.read(int(index)).reshape(each)[within]
        return parts

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[()], dtype)
