"""An array whose planes stay in their file until they are asked for."""

import contextlib
import dataclasses
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from deepcam_jax.images import slices

Key = tuple[int | slice, ...]
_READING = threading.RLock()  # the series of a file share one position in it


@contextlib.contextmanager
def at(place: str) -> Iterator[None]:
    """Within this, an error is said to lie at a place in the file, such as "slice 3"."""
    try:
        yield
    except Exception as error:
        error.add_note(place)
        raise


def as_ranges(key: Key, shape: tuple[int, ...]) -> tuple[list[range], tuple[int, ...]]:
    """The indices that a key takes along each axis, and the shape of the result."""
    whole = (*key, *[slice(None)] * (len(shape) - len(key)))
    taken = [range(side)[index] for side, index in zip(shape, whole, strict=True)]
    result = tuple(len(span) for span in taken if isinstance(span, range))
    return [span if isinstance(span, range) else range(span, span + 1) for span in taken], result


@dataclasses.dataclass(frozen=True, eq=False)
class LazyArray:
    """`read(index, rows)` gives some rows of what lies at a flat index of the first axes."""

    shape: tuple[int, ...]
    dtype: np.dtype
    stack_ndim: int
    row_axis: int
    read: Callable[[int, slice], np.ndarray]

    def __getitem__(self, key: Key) -> np.ndarray:
        """For keys of integers and of slices that have no step."""
        ranges, shape = as_ranges(key, self.shape)
        parts = np.empty([len(span) for span in ranges], self.dtype)
        within, stored = [slice(span.start, span.stop) for span in ranges], list(self.shape)
        rows, within[self.row_axis] = within[self.row_axis], slice(None)
        stored[self.row_axis], count = parts.shape[self.row_axis], self.stack_ndim
        for place in np.ndindex(parts.shape[:count]):
            index = slices.flat(self.shape[:count], map(range.__getitem__, ranges, place))
            with _READING, at(f"slice {index + 1}" if count else f"rows from {rows.start}"):
                parts[place] = self.read(index, rows).reshape(stored[count:])[*within[count:]]
        return parts.reshape(shape)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[()], dtype)
