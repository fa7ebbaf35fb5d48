"""Reads a Zarr array so that a lost or damaged chunk is refused, and named.

Version 0.4 has no codec for checksums that Java's readers know. So our arrays list theirs in a file
beside the chunks, which other readers ignore.
"""

import itertools
import json
import posixpath
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from deepcam_jax.errors import require
from deepcam_jax.formats import interface
from deepcam_jax.formats.families.ome_zarr.layout import NAME
from deepcam_jax.formats.lazy import Key, as_ranges, at

CHECKSUMS = "crc32.json"


def write_checksums(folder: Path, _: int) -> None:
    chunks = (
        path for path in sorted(folder.rglob("*")) if path.name.isdecimal() and path.is_file()
    )
    sums = {path.relative_to(folder).as_posix(): zlib.crc32(path.read_bytes()) for path in chunks}
    (folder / CHECKSUMS).write_text(json.dumps(sums), "ascii")


def _verifying(array: Any, sums: dict[str, int]) -> Any:
    zarr = require("zarr", NAME)
    is_blosc = not array.shards and "blosc" in repr(array.compressors[-1:]).lower()

    class Store(zarr.storage.WrapperStore):  # type: ignore[name-defined]
        async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
            found = await super().get(key, prototype, byte_range)
            content = b"" if found is None else found.as_numpy_array()
            expected = sums.get(key.removeprefix(array.path).lstrip("/"))
            if expected is not None and zlib.crc32(content) != expected:
                fault = "it is missing" if found is None else "its checksum is wrong"
                raise ValueError(f"{fault}; if you changed the store, delete its {CHECKSUMS}")
            # Blosc trusts its header, and would make up the end of a chunk that is cut short.
            length = max(int.from_bytes(content[12:16], "little"), 16)
            if is_blosc and found is not None and len(content) < length:
                raise EOFError(f"it ends after {len(content):,} bytes")
            return found

    place = zarr.storage.StorePath(Store(array.store), array.path)
    return zarr.Array(zarr.AsyncArray(array.metadata, place))


class Checked:
    def __init__(self, array: Any, folder: Any) -> None:
        """`folder` is the array's, which may be in a zip."""
        self.shape, self.dtype, self.chunks = array.shape, array.dtype, array.chunks
        listing = folder / CHECKSUMS
        self._array = _verifying(
            array, json.loads(listing.read_bytes()) if listing.exists() else {}
        )
        if "pickle" in repr((array.filters, array.compressors)).lower():
            raise interface.UnsupportedError("pickled chunks, which could run code", "save numbers")

    def __getitem__(self, key: Key) -> np.ndarray:
        array, (ranges, _) = self._array, as_ranges(key, self.shape)
        try:
            return np.asarray(array[key], self.dtype.name)
        except Exception:  # the library's errors name no chunk, so a value is read from each
            sides = zip(ranges, self.chunks, strict=True)
            for corner in itertools.product(*(range(x[0] // n * n, x.stop, n) for x, n in sides)):
                index = np.floor_divide(corner, array.shards or self.chunks).tolist()
                name = posixpath.join(array.path, array.metadata.encode_chunk_key(tuple(index)))
                with at(f"the chunk {name}"):
                    array[corner]
            raise
