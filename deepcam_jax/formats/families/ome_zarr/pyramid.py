"""Each level of a pyramid holds the means of 2x2 pixels of the one before."""

import functools
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from deepcam_jax.formats import interface
from deepcam_jax.formats.families.ome_zarr.layout import kept_by, opened, stored_axes
from deepcam_jax.formats.picture import Picture
from deepcam_jax.images import regions

_TOP_SIDE, _VALUES_A_TASK = 256, 2**21


def _plane_axes(picture: Picture) -> list[int]:
    return [list(stored_axes(picture)).index(picture.image.axes.index(axis)) for axis in "YX"]


def shapes(picture: Picture) -> list[tuple[int, ...]]:
    """Of each level, down to a thumbnail; or as many as the labels that are carried over have."""
    found = [tuple(picture.pixels.shape[axis] for axis in stored_axes(picture))]
    axes, kept = _plane_axes(picture), kept_by(picture)
    while min(sides := [found[-1][axis] for axis in axes]) > 1:
        if len(found) >= kept.levels and (kept.labels or max(sides) <= _TOP_SIDE):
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


def stage(picture: Picture, finer: Path, coarser: Path) -> interface.Stage:
    """The tasks that fill a level, each some whole chunks of it."""
    target = opened(coarser)
    part = list(target.chunks)
    for axis in reversed(range(len(part))):
        room = max(_VALUES_A_TASK // math.prod(part), 1)
        part[axis] *= min(room, -(-target.shape[axis] // part[axis]))
    grid = list(map(regions.spans, target.shape, part))
    task = functools.partial(_fill, finer, coarser, _plane_axes(picture), grid)
    return interface.Stage(task, math.prod(map(len, grid)))
