"""Makes a store that is filled by region. Its attributes come last, since they mark it as whole.

Each level of its pyramid holds the means of 2x2 pixels of the one before.
"""

import functools
import itertools
import math
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from deepcam_jax.errors import require
from deepcam_jax.formats import catalogue, interface, ome_xml
from deepcam_jax.formats.calibration import Channel, Spacing
from deepcam_jax.formats.families.ome_zarr import layout
from deepcam_jax.formats.families.ome_zarr.chunks import write_checksums
from deepcam_jax.formats.families.ome_zarr.layout import (
    VERSIONS,
    Attributes,
    kept_by,
    opened,
    stored_axes,
)
from deepcam_jax.formats.picture import Picture
from deepcam_jax.images import regions
from deepcam_jax.images.image import RGB, Image
from deepcam_jax.images.regions import central

_TOP_SIDE, _VALUES_A_TASK = 256, 2**21
_CHUNK_SIDE, _LEAST_CHUNK, _MEASURED_SIDE = 1024, 256**2, 2048
_COLORS = Channel("red", "FF0000"), Channel("green", "00FF00"), Channel("blue", "0000FF")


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


def _chunks(image: Image, block: tuple[int, ...]) -> tuple[int, ...]:
    """They divide a block, so that no two tasks write one chunk."""
    rows, is_small = block[image.axes.index("Y")], math.prod(image.size) < _LEAST_CHUNK
    fixed = {"Y": _CHUNK_SIDE if rows == image.size[0] else math.gcd(rows, _CHUNK_SIDE)}
    fixed |= {"X": _CHUNK_SIDE, "C": 1, "S": 1}
    sides = zip(image.axes, block, strict=True)
    return tuple(fixed.get(axis, side if is_small else 1) for axis, side in sides)


def create(path: Path, picture: Picture, blocks: Sequence[tuple[int, ...]]) -> list[str]:
    zarr, folders, notes = require("zarr", layout.NAME), layout.folders_of(path, picture), []
    for scene, folder, block in zip(picture.series, folders, blocks, strict=True):
        axes, chunks, image = stored_axes(scene), _chunks(scene.image, block), scene.image
        options: dict[str, Any] = {"zarr_format": 2, "fill_value": 0}
        options["dtype"] = ome_xml.stored_type(image.dtype) if folders[1:] else image.dtype
        if kept_by(picture).version == VERSIONS[1]:
            blosc = zarr.codecs.BloscCodec(cname="zstd", clevel=1, shuffle="shuffle")
            options |= {"zarr_format": 3, "compressors": [blosc, zarr.codecs.Crc32cCodec()]}
            options["dimension_names"] = [axis["name"] for axis in axes.values()]
        else:
            options["compressors"] = {"id": "blosc", "cname": "zstd", "clevel": 1, "shuffle": 1}
            options["chunk_key_encoding"] = {"name": "v2", "separator": "/"}
        for level, shape in enumerate(shapes(scene)):
            sides = tuple(min(chunks[axis], side) for axis, side in zip(axes, shape, strict=True))
            zarr.create_array(folder / str(level), shape=shape, chunks=sides, **options)
        if scene.native and scene.native.content.labels and not kept_by(scene).labels:
            notes += [f"{scene.native.names[0]} do not fit its size or version, and are left out"]
        guessed = ", ".join(x["name"] for i, x in axes.items() if image.axes[i] not in "TCZYXS")
        if guessed and not kept_by(scene).axes:
            notes += [f"its unnamed axes are written as {guessed}; --axes says what they are"]
    return list(dict.fromkeys(notes))


def _omero(picture: Picture, finest: layout.Finest) -> Attributes:
    """How viewers show the channels: as the input said, or with the middle plane's contrast."""
    image, kept = picture.image._replace(pixels=finest), kept_by(picture).omero
    if kept and len(kept.get("channels", ())) == len(image.roles):
        return {"omero": kept}
    roles, channels = picture.shown_as or image.roles, picture.channels
    if roles[:3] == RGB:
        channels = (*_COLORS, *[Channel()] * (len(roles) - 3))
    if len(channels) != len(roles) or not any(map(any, channels)):
        return {}
    centre = image.plane(image.plane_count // 2, *central(image.size, _MEASURED_SIDE))

    def shown(channel: Channel, values: np.ndarray) -> Attributes:
        known = values[np.isfinite(values)]
        start, end = (float(known.min()), float(known.max())) if known.size else (0.0, 1.0)
        limits = np.iinfo(values.dtype) if values.dtype.kind != "f" else None
        ends = {"min": limits.min, "max": limits.max} if limits else {"min": start, "max": end}
        entry = {"color": channel.color or "FFFFFF", "window": ends | {"start": start, "end": end}}
        return entry | {"active": True} | ({"label": channel.name} if channel.name else {})

    return {"omero": {"channels": list(map(shown, channels, np.moveaxis(centre, 2, 0)))}}


def _multiscale(picture: Picture) -> Attributes:
    axes, calibration, datasets = stored_axes(picture), picture.calibration, []
    for level in range(len(shapes(picture))):
        known = {"Y": Spacing(), "X": Spacing(), **calibration.axes}
        coarse = calibration._replace(axes=known).resampled(0.5**level, 0.5**level).axes
        steps, _, starts = zip(
            *(coarse.get(picture.image.axes[i], Spacing()) for i in axes), strict=True
        )
        maps = [{"type": "scale", "scale": steps}, {"type": "translation", "translation": starts}]
        datasets.append({"path": str(level), "coordinateTransformations": maps})
    named = {"name": calibration.title} if calibration.title else {}
    return {"axes": list(axes.values()), "datasets": datasets, "type": "local mean"} | named


def _copy(source: Any, target: Path) -> None:
    """A folder, which may be in a zip. Not its permissions, which may forbid writing."""
    target.mkdir(exist_ok=True)
    for child in (x for x in source.iterdir() if x.name.strip(".") and "\\" not in x.name):
        if child.is_dir():
            _copy(child, target / child.name)
        else:
            with child.open("rb") as old, (target / child.name).open("wb") as new:
                shutil.copyfileobj(old, new)


def _versioned(attributes: Attributes, version: str) -> Attributes:
    """0.4 gives its version in each part, and 0.5 once, in a namespace."""
    for part in (*map(attributes.get, ("plate", "well")), *attributes.get("multiscales", ())):
        if part and version == VERSIONS[0]:
            part["version"] = version
        elif part:
            part.pop("version", None)
    is_flat = version == VERSIONS[0] or not attributes
    return attributes if is_flat else {"ome": {"version": version} | attributes}


def _describe(path: Path, picture: Picture, _: int) -> None:
    first, folders = kept_by(picture), layout.folders_of(path, picture)
    parents = (x for folder in folders for x in folder.parents if x.is_relative_to(path))
    groups: dict[Path, Attributes] = {parent: {} for parent in parents}
    groups |= {path / place: attributes for place, attributes in first.groups.items()}
    if picture.other_series and not first.groups:
        groups[path] = {"bioformats2raw.layout": 3}
        groups[path / "OME"] = {"series": [folder.name for folder in folders]}
        root = ElementTree.Element("OME", xmlns=ome_xml.NAMESPACE)
        for scene in picture.series:
            sides = {axis: scene.pixels.shape[i] for axis, i in layout.letters(scene).items()}
            ome_xml.add_image(root, scene, dict.fromkeys("TCZ", 1) | sides)
        (path / "OME").mkdir(exist_ok=True)
        ElementTree.ElementTree(root).write(path / "OME/METADATA.ome.xml", "utf-8")
    for scene, folder, finest in zip(
        picture.series, folders, layout.arrays(path, picture), strict=True
    ):
        groups[folder] = {"multiscales": [_multiscale(scene)]} | _omero(scene, finest)
        if labels := kept_by(scene).labels:
            _copy(catalogue.folder_in(*labels), folder / "labels")
    for partial in list(path.rglob("*.partial")):  # what killed workers left
        partial.unlink()
    zarr, zarr_format = require("zarr", layout.NAME), 2 + VERSIONS.index(first.version)
    for folder, attributes in groups.items():
        group = zarr.open_group(folder, mode="a", zarr_format=zarr_format)
        group.attrs.put(_versioned(attributes, first.version))


def stages(path: Path, picture: Picture) -> Iterator[interface.Stage]:
    for scene, folder in zip(picture.series, layout.folders_of(path, picture), strict=True):
        levels = [folder / str(level) for level in range(len(shapes(scene)))]
        yield from (stage(scene, *pair) for pair in itertools.pairwise(levels))
        yield from (interface.Stage(functools.partial(write_checksums, x), 1) for x in levels)
    yield interface.Stage(functools.partial(_describe, path, picture), 1, is_local=True)
