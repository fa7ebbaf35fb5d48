"""Where each series of a picture lies in a store, and in which order of axes."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from deepcam_jax.errors import InputError, require
from deepcam_jax.formats import ome_xml
from deepcam_jax.formats.calibration import Spacing
from deepcam_jax.formats.lazy import Key, as_ranges
from deepcam_jax.formats.picture import Picture

NAME, VERSIONS = "OME-Zarr", ("0.4", "0.5")  # which are in Zarr's formats 2 and 3
Attributes = dict[str, Any]
_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}


class Kept(NamedTuple):
    """What passes from a store to a store, as the content of `Picture.native`."""

    version: str = VERSIONS[0]
    axes: Sequence[Attributes] = ()
    levels: int = 1
    omero: Attributes | None = None  # how its channels are shown
    labels: tuple[Path, str] | None = None  # the store and the group that they are copied from
    place: str = ""  # of the image, in a plate
    groups: Mapping[str, Attributes] = {}  # of that plate


def kept_by(picture: Picture) -> Kept:
    """With the version to write, and without labels that no longer fit."""
    kept = picture.native.content if picture.native else Kept()
    version = picture.dialect if picture.dialect in VERSIONS else kept.version
    labels_fit = version == kept.version and picture.zoom == (1, 1)
    return kept._replace(version=version, labels=kept.labels if labels_fit else None)


def opened(path: Path) -> Any:
    """An output's array. Blank chunks are written too, so that a lost one can be told."""
    return (
        require("zarr", NAME).open_array(path, mode="r+").with_config({"write_empty_chunks": True})
    )


def letters(picture: Picture) -> dict[str, int]:
    """The position in the picture of each of the axes TCZYX that it has."""
    if (places := ome_xml.letters(picture.image, "TCZYX")) is None:
        raise InputError(f"{NAME} holds the axes TCZYX, and not {picture.image.axes}; write a .tif")
    return {axis: places[axis] for axis in _TYPES if axis in places}


def stored_axes(picture: Picture) -> dict[int, Attributes]:
    """Each stored axis in turn, under its position in the picture."""
    if len(kept := kept_by(picture).axes) == len(picture.image.axes):
        return dict(enumerate(kept))
    axes = {}
    for axis, place in letters(picture).items():
        unit = picture.calibration.axes.get(picture.image.axes[place], Spacing()).unit
        axes[place] = {"name": axis.lower(), "type": _TYPES[axis]} | (
            {"unit": unit} if unit else {}
        )
    return axes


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
        values = opened(self.path)[self._stored(key)]
        return values.transpose(np.argsort(self.order)).reshape(as_ranges(key, self.shape)[1])

    def __setitem__(self, key: Key, values: np.ndarray) -> None:
        kept = values.squeeze(tuple(set(range(len(self.shape))) - set(self.order)))
        opened(self.path)[self._stored(key)] = kept.transpose(np.argsort(np.argsort(self.order)))


def folders_of(path: Path, picture: Picture) -> list[Path]:
    """Of each image: in a plate, at the root, or numbered as bioformats2raw does."""
    places = [kept_by(scene).place for scene in picture.series]
    if not all(places):
        places = list(map(str, range(len(places)))) if places[1:] else [""]
    return [path / place for place in places]


def arrays(path: Path, picture: Picture) -> list[Finest]:
    return [
        Finest(folder / "0", scene.pixels.shape, scene.image.dtype, tuple(stored_axes(scene)))
        for scene, folder in zip(picture.series, folders_of(path, picture), strict=True)
    ]
