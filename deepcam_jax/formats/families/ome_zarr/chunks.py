"""Reads a Zarr array so that a damaged chunk is refused, and named."""

import itertools
import posixpath
from typing import Any

import numpy as np

from deepcam_jax.formats import interface
from deepcam_jax.formats.lazy import Key, as_ranges, at


class Checked:
    def __init__(self, array: Any) -> None:
        self._array, self.shape, self.dtype = array, array.shape, array.dtype
        self.chunks = array.chunks
        if "pickle" in repr((array.filters, array.compressors)).lower():
            raise interface.UnsupportedError("pickled chunks, which could run code", "save numbers")

    def _find_damage(self, key: Key) -> None:
        """Reads a value of each chunk in a region, since the library's errors name none."""
        array, (ranges, _) = self._array, as_ranges(key, self.shape)
        sides = zip(ranges, self.chunks, strict=True)
        for index in itertools.product(*(range(x[0] // n, x[-1] // n + 1) for x, n in sides)):
            corner = np.multiply(index, self.chunks)
            stored = tuple((corner // (array.shards or self.chunks)).tolist())
            with at(
                f"the chunk {posixpath.join(array.path, array.metadata.encode_chunk_key(stored))}"
            ):
                array[tuple(corner.tolist())]

    def __getitem__(self, key: Key) -> np.ndarray:
        try:
            return np.asarray(self._array[key], self.dtype.name)
        except Exception:
            self._find_damage(key)
            raise
