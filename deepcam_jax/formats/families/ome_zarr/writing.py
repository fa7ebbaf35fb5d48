"""Makes a store that is filled by region. What describes its images is written last."""

import dataclasses
import functools
import itertools
import math
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from deepcam_jax._extras import require
from deepcam_jax.errors import InputError
from deepcam_jax.formats import interface, ome_xml
from deepcam_jax.formats.calibration import Calibration, Channel, Spacing
from deepcam_jax.formats.families.ome_zarr import pyramid
from deepcam_jax.formats.families.ome_zarr.description import (
    NAME,
    VERSIONS,
    Attributes,
    Description,
)
from deepcam_jax.formats.lazy import Key, as_ranges
from deepcam_jax.formats.picture import Picture
from deepcam_jax.images.image import RGB, Image
from deepcam_jax.images.regions import central

_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
_COLORS = Channel("red", "FF0000"), Channel("green", "00FF00"), Channel("blue", "0000FF")
_CHUNK_SIDE, _LEAST_CHUNK = 1024, 256**2


def _axes(picture: Picture) -> dict[int, Attributes]:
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
class _Finest:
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


def _folders(path: Path, picture: Picture) -> list[Path]:
    """Of each image: in a plate, at the root, or numbered as bioformats2raw does."""
    places = [Description.of(one).place for one in picture.series]
    if not all(places):
        places = list(map(str, range(len(places)))) if places[1:] else [""]
    return [path / place for place in places]


def _plane_axes(picture: Picture) -> list[int]:
    return [list(_axes(picture)).index(picture.image.axes.index(axis)) for axis in "YX"]


def _shapes(picture: Picture) -> list[tuple[int, ...]]:
    """Of each level. Labels that are carried over must have as many as their image."""
    said, shape = Description.of(picture), [picture.pixels.shape[axis] for axis in _axes(picture)]
    is_fixed = bool(said.labels and said.labels_fit)
    return pyramid.shapes(shape, _plane_axes(picture), said.levels, is_fixed)


def _chunks(image: Image, block: tuple[int, ...]) -> tuple[int, ...]:
    """They divide a block, so that no two tasks write one chunk."""
    *stack, rows = block
    rows = _CHUNK_SIDE if rows == image.size[0] else math.gcd(rows, _CHUNK_SIDE)
    stack = stack if math.prod(image.size) < _LEAST_CHUNK else [1] * len(stack)
    return tuple(x if isinstance(x, int) else 1 for x in image.key(stack, rows, _CHUNK_SIDE))


def _notes(picture: Picture) -> Iterator[str]:
    said, image = Description.of(picture), picture.image
    if said.labels and not said.labels_fit:
        yield f"{said.label_names} do not fit the output's size or version, and are left out"
    guessed = [x["name"] for i, x in _axes(picture).items() if image.axes[i] not in "TCZYXS"]
    if guessed and not said.axes:
        yield f"its unnamed axes are written as {', '.join(guessed)}; --axes says what they are"


def create(path: Path, picture: Picture, blocks: Sequence[tuple[int, ...]]) -> list[str]:
    zarr, is_new = require("zarr", NAME), Description.of(picture).version == VERSIONS[1]
    for one, folder, block in zip(picture.series, _folders(path, picture), blocks, strict=True):
        axes, chunks = _axes(one), _chunks(one.image, block)
        options: dict[str, Any] = {"zarr_format": 2 + is_new, "fill_value": 0}
        if is_new:
            options["compressors"] = zarr.codecs.BloscCodec(
                cname="zstd", clevel=1, shuffle="shuffle"
            )
            options["dimension_names"] = [axis["name"] for axis in axes.values()]
        else:
            options["compressors"] = {"id": "blosc", "cname": "zstd", "clevel": 1, "shuffle": 1}
            options["chunk_key_encoding"] = {"name": "v2", "separator": "/"}
        for level, shape in enumerate(_shapes(one)):
            sides = tuple(min(chunks[axis], side) for axis, side in zip(axes, shape, strict=True))
            zarr.create_array(
                folder / str(level), shape=shape, chunks=sides, dtype=one.image.dtype, **options
            )
    return list(dict.fromkeys(note for one in picture.series for note in _notes(one)))


def arrays(path: Path, picture: Picture) -> list[_Finest]:
    both = zip(picture.series, _folders(path, picture), strict=True)
    return [
        _Finest(folder / "0", x.pixels.shape, x.image.dtype, tuple(_axes(x))) for x, folder in both
    ]


def _omero(picture: Picture, finest: _Finest) -> Attributes | None:
    """How viewers show the channels: as the input said, or with the middle plane's contrast."""
    image, said = picture.image._replace(pixels=finest), Description.of(picture).omero
    if said and len(said.get("channels", ())) == len(image.roles):
        return said
    roles, channels = picture.shown_as or image.roles, Calibration.of(picture).channels
    if roles[:3] == RGB:
        channels = (*_COLORS, *[Channel()] * (len(roles) - 3))
    if len(channels) != len(roles) or not any(map(any, channels)):
        return None
    centre = image.plane(image.plane_count // 2, *central(image.size, 2 * _CHUNK_SIDE))

    def shown(channel: Channel, values: np.ndarray) -> Attributes:
        known = values[np.isfinite(values)]
        start, end = (float(known.min()), float(known.max())) if known.size else (0.0, 1.0)
        limits = np.iinfo(values.dtype) if values.dtype.kind != "f" else None
        ends = {"min": limits.min, "max": limits.max} if limits else {"min": start, "max": end}
        entry = {"color": channel.color or "FFFFFF", "window": ends | {"start": start, "end": end}}
        return entry | {"active": True} | ({"label": channel.name} if channel.name else {})

    return {"channels": list(map(shown, channels, np.moveaxis(centre, 2, 0)))}


def _multiscale(picture: Picture) -> Attributes:
    axes, calibration, letters = _axes(picture), Calibration.of(picture), picture.image.axes

    def dataset(level: int) -> Attributes:
        spacings = [
            calibration.axes.get(letters[i], Spacing()).finer(
                0.5**level if letters[i] in "YX" else 1
            )
            for i in axes
        ]
        scale = {"type": "scale", "scale": [one.step for one in spacings]}
        shift = {"type": "translation", "translation": [one.start for one in spacings]}
        return {"path": str(level), "coordinateTransformations": [scale, shift]}

    datasets = list(map(dataset, range(len(_shapes(picture)))))
    named = {"name": calibration.title} if calibration.title else {}
    return {"axes": list(axes.values()), "datasets": datasets, "type": "local mean"} | named


def _copy(source: Any, target: Path) -> None:
    """A folder, which may be in a zip. Not its permissions, which may forbid writing."""
    target.mkdir(exist_ok=True)
    for child in source.iterdir():
        if child.name in ("", ".", "..") or "\\" in child.name:
            continue
        if child.is_dir():
            _copy(child, target / child.name)
        else:
            with child.open("rb") as old, (target / child.name).open("wb") as new:
                shutil.copyfileobj(old, new)


def _describe(path: Path, picture: Picture, _: int) -> None:
    zarr, first, folders = require("zarr", NAME), Description.of(picture), _folders(path, picture)
    version = first.version
    groups: dict[Path, Attributes] = {
        x: {} for y in folders for x in y.parents if x.is_relative_to(path)
    }
    groups |= {path / place: said for place, said in first.groups.items()}
    if picture.other_series and not first.groups:
        groups[path] = {"bioformats2raw.layout": 3}
        groups[path / "OME"] = {"series": [folder.name for folder in folders]}
        (path / "OME").mkdir(exist_ok=True)
        (path / "OME/METADATA.ome.xml").write_text(ome_xml.described(picture, "TCZYX"), "utf-8")
    for one, folder, finest in zip(picture.series, folders, arrays(path, picture), strict=True):
        groups[folder] = {"multiscales": [_multiscale(one)]}
        groups[folder] |= {"omero": omero} if (omero := _omero(one, finest)) else {}
        if (said := Description.of(one)).labels and said.labels_fit:
            _copy(said.labels.folder, folder / "labels")
    for partial in list(path.rglob("*.partial")):  # what killed workers left
        partial.unlink()
    for folder, attributes in groups.items():
        versioned = _versioned(attributes, version)
        zarr.open_group(folder, mode="a", zarr_format=2 + VERSIONS.index(version)).attrs.put(
            versioned
        )


def _versioned(attributes: Attributes, version: str) -> Attributes:
    """0.4 gives its version in each part, and 0.5 once, in a namespace."""

    def part(value: Attributes) -> Attributes:
        rest = {key: item for key, item in value.items() if key != "version"}
        return rest | ({"version": version} if version == VERSIONS[0] else {})

    said: Attributes = attributes | {
        key: part(attributes[key]) for key in attributes.keys() & {"plate", "well"}
    }
    said |= {"multiscales": list(map(part, said["multiscales"]))} if "multiscales" in said else {}
    return {"ome": {"version": version} | said} if said and version != VERSIONS[0] else said


def stages(path: Path, picture: Picture) -> Iterator[interface.Stage]:
    for one, folder in zip(picture.series, _folders(path, picture), strict=True):
        for finer, coarser in itertools.pairwise(range(len(_shapes(one)))):
            yield pyramid.stage(folder / str(finer), folder / str(coarser), _plane_axes(one))
    yield interface.Stage(functools.partial(_describe, path, picture), 1, is_local=True)
