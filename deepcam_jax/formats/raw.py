"""Reads and writes regions of an array that lies uncompressed in a file.

A memory map would do, but it counts towards a job's memory, and a full disk then ends the process.
"""

import dataclasses
import itertools
import math
import os
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from deepcam_jax.formats.lazy import Key, as_ranges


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
