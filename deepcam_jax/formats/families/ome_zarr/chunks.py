"""Reads a Zarr array so that a damaged chunk is refused, and named."""

import itertools
import posixpath
from typing import Any

import numpy as np

from deepcam_jax._extras import require
from deepcam_jax.formats import interface
from deepcam_jax.formats.families.ome_zarr.description import NAME
from deepcam_jax.formats.lazy import Key, as_ranges, at


def _with_lengths_checked(array: Any) -> Any:
    """Blosc trusts its header, and would make up the end of a chunk that is cut short."""
    zarr = require("zarr", NAME)

    class Store(zarr.storage.WrapperStore):  # type: ignore[name-defined]
        async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
            found = await super().get(key, prototype, byte_range)
            if found is not None and key[-1].isdecimal():
                length = int.from_bytes(found[12:16].to_bytes(), "little")
                if len(found) < max(length, 16):
                    raise EOFError(f"it ends after {len(found):,} bytes")
            return found

    is_blosc = not array.shards and "blosc" in repr(array.compressors[-1:]).lower()
    return zarr.open_array(Store(array.store), path=array.path, mode="r") if is_blosc else array


class Checked:
    def __init__(self, array: Any) -> None:
        self.shape, self.dtype, self.chunks = array.shape, array.dtype, array.chunks
        self._array = _with_lengths_checked(array)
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
