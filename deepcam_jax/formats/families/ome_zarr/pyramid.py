"""Each level of a pyramid holds the means of 2x2 pixels of the one before."""

import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from deepcam_jax._extras import require
from deepcam_jax.formats import interface
from deepcam_jax.formats.families.ome_zarr.description import NAME
from deepcam_jax.images import regions

_TOP_SIDE, _VALUES_A_TASK = 256, 2**21


def opened(path: Path) -> Any:
    return require("zarr", NAME).open_array(path, mode="r+")


def shapes(
    shape: Sequence[int], axes: Sequence[int], least: int, is_exact: bool
) -> list[tuple[int, ...]]:
    """Of `least` levels, or as many more as end in a thumbnail. An odd row or column is dropped."""
    found = [tuple(shape)]
    while min(sides := [found[-1][axis] for axis in axes]) > 1:
        if len(found) >= least and (is_exact or max(sides) <= _TOP_SIDE):
            break
        found.append(tuple(side // (1 + (i in axes)) for i, side in enumerate(found[-1])))
    return found


def _halved(values: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    means = np.moveaxis(values, axes, (-2, -1)).astype(np.result_type(values, np.float32)) / 4
    means = means[..., ::2, :] + means[..., 1::2, :]
    means = means[..., ::2] + means[..., 1::2]
    return np.moveaxis(means if values.dtype.kind == "f" else means.round(), (-2, -1), axes)


def _fill(finer: Path, coarser: Path, axes: Sequence[int], grid: regions.Grid, index: int) -> None:
    place = np.unravel_index(index, [len(spans) for spans in grid])
    key, target = tuple(spans[i] for spans, i in zip(grid, place, strict=True)), opened(coarser)
    behind = tuple(slice(2 * x.start, 2 * x.stop) if i in axes else x for i, x in enumerate(key))
    target[key] = _halved(opened(finer)[behind], axes).astype(target.dtype)


def stage(finer: Path, coarser: Path, axes: Sequence[int]) -> interface.Stage:
    """The tasks that fill a level, each some whole chunks of it."""
    target = opened(coarser)
    part = list(target.chunks)
    for axis in reversed(range(len(part))):
        room = max(_VALUES_A_TASK // math.prod(part), 1)
        part[axis] *= min(room, -(-target.shape[axis] // part[axis]))
    grid = list(map(regions.spans, target.shape, part))
    task = functools.partial(_fill, finer, coarser, axes, grid)
    return interface.Stage(task, math.prod(map(len, grid)))
