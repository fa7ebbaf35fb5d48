"""Arrays whose pixels stay in their file until they are asked for.

A memory map would do for uncompressed ones, but it counts towards a job's memory, and a full disk
then ends the process.
"""

import contextlib
import dataclasses
import itertools
import math
import os
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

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


class Layout(NamedTuple):
    """An array in C order, cut along its first axes into equal parts that begin at `offsets`."""

    shape: tuple[int, ...]
    dtype: np.dtype
    offsets: Sequence[int]

    def _runs(
        self, ranges: Sequence[range], values: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Each unbroken run of a region: its offset, and a view of its bytes in `values`."""
        strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        part = math.prod(self.shape) // len(self.offsets)
        is_broken = [
            len(taken) < side or side * stride > part
            for taken, side, stride in zip(ranges, self.shape, strides, strict=True)
        ]
        last = max(itertools.compress(itertools.count(), is_broken), default=0)
        is_across_parts = self.shape[last] * strides[last] > part
        starts = [*ranges[:last], ranges[last] if is_across_parts else ranges[last][:1]]
        runs = values.reshape(math.prod(map(len, starts)), -1).view(np.uint8)
        for corner, run in zip(itertools.product(*starts), runs, strict=True):
            index, within = divmod(sum(map(int.__mul__, corner, strides)), part)
            yield self.offsets[index] + within * self.dtype.itemsize, run

    def read(self, file: BinaryIO, key: Key) -> np.ndarray:
        ranges, shape = as_ranges(key, self.shape)
        values = np.empty(shape, self.dtype)
        for offset, run in self._runs(ranges, values):
            file.seek(offset)
            if file.readinto(run) < len(run):  # type: ignore[attr-defined]
                raise EOFError("its pixels end early")
        return values.astype(self.dtype.name, copy=False)

    def write(self, file: BinaryIO, key: Key, values: np.ndarray) -> None:
        stored = np.ascontiguousarray(values, self.dtype)
        for offset, run in self._runs(as_ranges(key, self.shape)[0], stored):
            file.seek(offset)
            file.write(run.data)


@dataclasses.dataclass(frozen=True)
class RawArray:
    """The file is opened for each access, so that several processes can fill it."""

    path: Path
    layout: Layout

    @property
    def shape(self) -> tuple[int, ...]:
        return self.layout.shape

    @property
    def dtype(self) -> np.dtype:
        return self.layout.dtype

    def __getitem__(self, key: Key) -> np.ndarray:
        with self.path.open("rb") as file:
            return self.layout.read(file, key)

    def __setitem__(self, key: Key, values: np.ndarray) -> None:
        with self.path.open("rb+") as file:
            self.layout.write(file, key, values)
            file.flush()
            os.fsync(file.fileno())


def spooled(values: np.ndarray) -> RawArray:
    """The same values, in a temporary file that lasts as long as they do."""
    with tempfile.NamedTemporaryFile(prefix="deepcam-", delete=False) as file:
        stored = RawArray(Path(file.name), Layout(values.shape, values.dtype, [0]))
        weakref.finalize(stored, stored.path.unlink, missing_ok=True)
        file.write(np.ascontiguousarray(values).data)
    return stored
