"""Writes what describes the images of a store. It comes last, since readers take it as whole."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np

from deepcam_jax._extras import require
from deepcam_jax.formats import ome_xml
from deepcam_jax.formats.calibration import Calibration, Channel, Spacing
from deepcam_jax.formats.families.ome_zarr.description import (
    NAME,
    VERSIONS,
    Attributes,
    Description,
)
from deepcam_jax.formats.families.ome_zarr.layout import (
    Finest,
    arrays,
    folders_of,
    level_shapes,
    stored_axes,
)
from deepcam_jax.formats.picture import Picture
from deepcam_jax.images.image import RGB
from deepcam_jax.images.regions import central

_COLORS = Channel("red", "FF0000"), Channel("green", "00FF00"), Channel("blue", "0000FF")
_MEASURED_SIDE = 2048


def _omero(picture: Picture, finest: Finest) -> Attributes | None:
    """How viewers show the channels: as the input said, or with the middle plane's contrast."""
    image, said = picture.image._replace(pixels=finest), Description.of(picture).omero
    if said and len(said.get("channels", ())) == len(image.roles):
        return said
    roles, channels = picture.shown_as or image.roles, Calibration.of(picture).channels
    if roles[:3] == RGB:
        channels = (*_COLORS, *[Channel()] * (len(roles) - 3))
    if len(channels) != len(roles) or not any(map(any, channels)):
        return None
    centre = image.plane(image.plane_count // 2, *central(image.size, _MEASURED_SIDE))

    def shown(channel: Channel, values: np.ndarray) -> Attributes:
        known = values[np.isfinite(values)]
        start, end = (float(known.min()), float(known.max())) if known.size else (0.0, 1.0)
        limits = np.iinfo(values.dtype) if values.dtype.kind != "f" else None
        ends = {"min": limits.min, "max": limits.max} if limits else {"min": start, "max": end}
        entry = {"color": channel.color or "FFFFFF", "window": ends | {"start": start, "end": end}}
        return entry | {"active": True} | ({"label": channel.name} if channel.name else {})

    return {"channels": list(map(shown, channels, np.moveaxis(centre, 2, 0)))}


def _multiscale(picture: Picture) -> Attributes:
    axes, calibration, letters = stored_axes(picture), Calibration.of(picture), picture.image.axes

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

    datasets = list(map(dataset, range(len(level_shapes(picture)))))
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


def describe(path: Path, picture: Picture, _: int) -> None:
    zarr, first, folders = require("zarr", NAME), Description.of(picture), folders_of(path, picture)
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
