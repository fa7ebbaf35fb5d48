"""Where each series of a picture lies in a store, and in which order of axes."""

import dataclasses
from pathlib import Path

import numpy as np

from deepcam_jax.errors import InputError
from deepcam_jax.formats.calibration import Calibration, Spacing
from deepcam_jax.formats.families.ome_zarr import pyramid
from deepcam_jax.formats.families.ome_zarr.description import (
    NAME,
    Attributes,
    Description,
)
from deepcam_jax.formats.lazy import Key, as_ranges
from deepcam_jax.formats.picture import Picture

_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}


def stored_axes(picture: Picture) -> dict[int, Attributes]:
    """Each stored axis in turn, under its position in the picture."""
    image, calibration = picture.image, Calibration.of(picture)
    if len(kept := Description.of(picture).axes) == len(image.axes):
        return dict(enumerate(kept))
    places = {axis: i for i, axis in enumerate(image.axes) if axis in _TYPES}
    for i, axis in enumerate(image.axes):
        if axis not in _TYPES and image.pixels.shape[i] > 1:
            free = (
                x
                for x in ("C" if axis == "S" else "ZTC")
                if x not in places or image.pixels.shape[places[x]] == 1
            )
            if (letter := next(free, None)) is None:
                raise InputError(f"{NAME} holds the axes TCZYX, and not {image.axes}; write a .tif")
            places[letter] = i

    def described(axis: str) -> Attributes:
        unit = calibration.axes.get(image.axes[places[axis]], Spacing()).unit
        return {"name": axis.lower(), "type": _TYPES[axis]} | ({"unit": unit} if unit else {})

    return {places[axis]: described(axis) for axis in _TYPES if axis in places}


@dataclasses.dataclass(frozen=True)
class Finest:
    """The first level, with the axes of its picture. Those not in `order` have one entry."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    order: tuple[int, ...]

    def _stored(self, key: Key) -> tuple[slice, ...]:
        ranges, _ = as_ranges(key, self.shape)
        return tuple(slice(ranges[axis].start, ranges[axis].stop) for axis in self.order)

    def __getitem__(self, key: Key) -> np.ndarray:
        values = pyramid.opened(self.path)[self._stored(key)]
        return values.transpose(np.argsort(self.order)).reshape(as_ranges(key, self.shape)[1])

    def __setitem__(self, key: Key, values: np.ndarray) -> None:
        kept = values.squeeze(tuple(set(range(len(self.shape))) - set(self.order)))
        pyramid.opened(self.path)[self._stored(key)] = kept.transpose(
            np.argsort(np.argsort(self.order))
        )


def folders_of(path: Path, picture: Picture) -> list[Path]:
    """Of each image: in a plate, at the root, or numbered as bioformats2raw does."""
    places = [Description.of(one).place for one in picture.series]
    if not all(places):
        places = list(map(str, range(len(places)))) if places[1:] else [""]
    return [path / place for place in places]


def plane_axes(picture: Picture) -> list[int]:
    return [list(stored_axes(picture)).index(picture.image.axes.index(axis)) for axis in "YX"]


def level_shapes(picture: Picture) -> list[tuple[int, ...]]:
    """Of each level. Labels that are carried over must have as many as their image."""
    said, shape = (
        Description.of(picture),
        [picture.pixels.shape[axis] for axis in stored_axes(picture)],
    )
    is_fixed = bool(said.labels and said.labels_fit)
    return pyramid.shapes(shape, plane_axes(picture), said.levels, is_fixed)


def arrays(path: Path, picture: Picture) -> list[Finest]:
    both = zip(picture.series, folders_of(path, picture), strict=True)
    return [
        Finest(folder / "0", x.pixels.shape, x.image.dtype, tuple(stored_axes(x)))
        for x, folder in both
    ]
