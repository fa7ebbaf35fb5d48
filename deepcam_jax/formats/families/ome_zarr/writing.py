"""Makes a store that is filled by region."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from deepcam_jax._extras import require
from deepcam_jax.formats import interface
from deepcam_jax.formats.families.ome_zarr import pyramid
from deepcam_jax.formats.families.ome_zarr.attributes import describe
from deepcam_jax.formats.families.ome_zarr.description import (
    NAME,
    VERSIONS,
    Description,
)
from deepcam_jax.formats.families.ome_zarr.layout import (
    folders_of,
    level_shapes,
    plane_axes,
    stored_axes,
)
from deepcam_jax.formats.picture import Picture
from deepcam_jax.images.image import Image

_CHUNK_SIDE, _LEAST_CHUNK = 1024, 256**2


def _chunks(image: Image, block: tuple[int, ...]) -> tuple[int, ...]:
    """They divide a block, so that no two tasks write one chunk."""
    rows, is_small = block[image.axes.index("Y")], math.prod(image.size) < _LEAST_CHUNK
    own = {"Y": _CHUNK_SIDE if rows == image.size[0] else math.gcd(rows, _CHUNK_SIDE)}
    own |= {"X": _CHUNK_SIDE, "C": 1, "S": 1}
    sides = zip(image.axes, block, strict=True)
    return tuple(own.get(axis, side if is_small else 1) for axis, side in sides)


def _notes(picture: Picture) -> Iterator[str]:
    said, image = Description.of(picture), picture.image
    if said.labels and not said.labels_fit:
        yield f"{said.label_names} do not fit the output's size or version, and are left out"
    guessed = [x["name"] for i, x in stored_axes(picture).items() if image.axes[i] not in "TCZYXS"]
    if guessed and not said.axes:
        yield f"its unnamed axes are written as {', '.join(guessed)}; --axes says what they are"


def create(path: Path, picture: Picture, blocks: Sequence[tuple[int, ...]]) -> list[str]:
    zarr, is_new = require("zarr", NAME), Description.of(picture).version == VERSIONS[1]
    for one, folder, block in zip(picture.series, folders_of(path, picture), blocks, strict=True):
        axes, chunks = stored_axes(one), _chunks(one.image, block)
        options: dict[str, Any] = {"zarr_format": 2 + is_new, "fill_value": 0}
        if is_new:
            options["compressors"] = zarr.codecs.BloscCodec(
                cname="zstd", clevel=1, shuffle="shuffle"
            )
            options["dimension_names"] = [axis["name"] for axis in axes.values()]
        else:
            options["compressors"] = {"id": "blosc", "cname": "zstd", "clevel": 1, "shuffle": 1}
            options["chunk_key_encoding"] = {"name": "v2", "separator": "/"}
        for level, shape in enumerate(level_shapes(one)):
            sides = tuple(min(chunks[axis], side) for axis, side in zip(axes, shape, strict=True))
            zarr.create_array(
                folder / str(level), shape=shape, chunks=sides, dtype=one.image.dtype, **options
            )
    return list(dict.fromkeys(note for one in picture.series for note in _notes(one)))


def stages(path: Path, picture: Picture) -> Iterator[interface.Stage]:
    for one, folder in zip(picture.series, folders_of(path, picture), strict=True):
        for finer, coarser in itertools.pairwise(range(len(level_shapes(one)))):
            yield pyramid.stage(folder / str(finer), folder / str(coarser), plane_axes(one))
    yield interface.Stage(functools.partial(describe, path, picture), 1, is_local=True)
