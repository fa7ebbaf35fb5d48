"""Finds the images of a store. Of each pyramid, only the finest level is read."""

import contextlib
import dataclasses
import itertools
import math
import posixpath
import re
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from deepcam_jax.errors import InputError, require
from deepcam_jax.formats import catalogue, interface
from deepcam_jax.formats.calibration import Calibration, Channel, Spacing, unit_name
from deepcam_jax.formats.families.ome_zarr import chunks
from deepcam_jax.formats.families.ome_zarr.layout import NAME, VERSIONS, Attributes, Kept
from deepcam_jax.formats.lazy import at
from deepcam_jax.formats.picture import Native, Picture
from deepcam_jax.images.image import SAMPLE_TYPES, Image

_LETTERS = {"time": "T", "channel": "C"}
_LEAST_CHUNK, _MOST_TINY_CHUNKS = 64, 4096


def _root(path: Path) -> Any:
    """A zip may hold the store's files, or a folder of them."""
    zarr, inner = require("zarr", NAME), ""
    if path.is_dir():
        store = zarr.storage.LocalStore(path, read_only=True)
    else:
        if not zipfile.is_zipfile(path):
            raise EOFError(f"it ends at byte {path.stat().st_size:,}, before its list of files")
        with zipfile.ZipFile(path) as archive:
            names = [x for x in archive.namelist() if posixpath.basename(x) in catalogue.MARKS]
        inner = posixpath.dirname(min(names, key=lambda x: x.count("/"), default=""))
        store = zarr.storage.ZipStore(path, mode="r")
    with contextlib.suppress(FileNotFoundError, zarr.errors.ContainsArrayError):
        # A consolidated list may be older than the labels, which would then be lost unseen.
        return zarr.open_group(store, path=inner, mode="r", use_consolidated=False)
    try:
        return zarr.open_array(store, path=inner, mode="r")
    except FileNotFoundError:
        raise InputError("it has no Zarr metadata, so it is unfinished or is no store") from None


def _attributes(node: Any) -> Attributes:
    attributes = node.attrs.asdict()
    return attributes.get("ome", attributes)


def _letters(axes: Sequence[Attributes]) -> str:
    """By their names if those are the usual ones, and else by their types."""
    names = [x if (x := axis["name"].upper()) in tuple("TCZYX") else "Q" for axis in axes]
    kinds = [_LETTERS.get(axis.get("type", ""), "Q") for axis in axes]
    if {"X", "Y"} <= set(names):
        return "".join(
            x if x != "Q" or y in names else y for x, y in zip(names, kinds, strict=True)
        )
    space = [index for index, axis in enumerate(axes) if axis.get("type") == "space"]
    for index, letter in zip(reversed(space), "XYZ", strict=False):
        kinds[index] = letter
    return "".join(kinds) if space[1:] else "Q" * (len(axes) - 2) + "YX"


def _are_in_order(axes: Sequence[Attributes]) -> bool:
    """Whether they are as the format asks: time, then a channel or another, then space."""
    kinds = "".join({"time": "t", "space": "s"}.get(axis.get("type", ""), "c") for axis in axes)
    return bool(re.fullmatch("t?c?s?ss", kinds))


def _pixels(array: Any, path: Path, letters: str, max_pixels: int) -> Image:
    if array.dtype.name not in SAMPLE_TYPES:
        raise interface.UnsupportedError(f"samples of {array.dtype}", "save them as floats")
    if (size := math.prod(array.chunks)) > max_pixels:
        cure = "`deepcam upscale --max_pixels` raises it"
        raise InputError(f"a chunk has {size:,} values, over the limit of {max_pixels:,}; {cure}")
    if size < _LEAST_CHUNK and array.nchunks > _MOST_TINY_CHUNKS:
        what = f"over {_MOST_TINY_CHUNKS:,} chunks, which is the limit for such tiny ones"
        raise interface.UnsupportedError(what, f"rechunk it to {_LEAST_CHUNK} values or more")
    folder = catalogue.folder_in(path, array.path)
    is_nested = any(entry.is_dir() for entry in itertools.islice(folder.iterdir(), 9))
    if is_nested and array.metadata.zarr_format == 2:  # which version 0.2 does not say
        nested = dataclasses.replace(array.metadata, dimension_separator="/")
        array = type(array)(require("zarr", NAME).AsyncArray(nested, array.store_path))
    return Image.of(chunks.Checked(array, folder), letters)


def _spacings(
    multiscale: Attributes, letters: str, axes: Sequence[Attributes]
) -> dict[str, Spacing]:
    steps, starts, key = np.ones(len(axes)), np.zeros(len(axes)), "coordinateTransformations"
    for transform in (*multiscale["datasets"][0].get(key, ()), *multiscale.get(key, ())):
        if "path" in transform:
            raise interface.UnsupportedError("a scale that is kept in an array", "write it out")
        if len(transform.get("scale") or transform.get("translation") or axes) != len(axes):
            raise ValueError(f"a {transform['type']} does not fit its {len(axes)} axes")
        scale = np.array(transform.get("scale", 1), float)
        steps, starts = steps * scale, starts * scale + transform.get("translation", 0)
    found = zip(letters, steps.tolist(), axes, starts.tolist(), strict=True)
    return {letter: Spacing(step, axis.get("unit"), start) for letter, step, axis, start in found}


def _image(group: Any, path: Path, max_pixels: int, **plate: Any) -> Picture:
    attributes = _attributes(group)
    if "image-label" in attributes:
        raise InputError("it holds labels, which are no measurements; give the image instead")
    multiscale, *others = attributes["multiscales"]
    if "coordinateSystems" in multiscale:
        raise interface.UnsupportedError(f"{NAME} {attributes.get('version')}", "convert it to 0.5")
    axes = [{"name": x} if isinstance(x, str) else x for x in multiscale.get("axes", "tczyx")]
    axes = [x | {"unit": unit} if (unit := unit_name(x.get("unit"))) else x for x in axes]
    levels, letters, omero = multiscale["datasets"], _letters(axes), attributes.get("omero")
    with at(f"the array {posixpath.join(group.path, levels[0]['path'])}"):
        image = _pixels(group[levels[0]["path"]], path, letters, max_pixels)
    shown = (Channel(x.get("label"), x.get("color")) for x in (omero or {}).get("channels", ()))
    steps = _spacings(multiscale, letters, axes)
    children = {name for name, _ in group.groups()} - {x["path"].split("/")[0] for x in levels}
    labels = _attributes(group["labels"]).get("labels") if "labels" in children else None
    source = (path.absolute(), group["labels"].path) if labels else None
    version = VERSIONS[group.metadata.zarr_format - 2]
    kept = Kept(version, axes if _are_in_order(axes) else (), len(levels), omero, source, **plate)
    names = [f"the labels ({', '.join(labels)})"] if labels else []
    names += ["the plate's layout"] if plate else []
    calibration = Calibration(steps, tuple(shown), multiscale.get("name"))
    picture = Picture(image, calibration=calibration, native=Native(NAME, names, kept))
    return picture.noting(_left_out(children - {"labels"} | {"other pyramids" for _ in others}))


def _left_out(parts: set[str]) -> str:
    return f"these parts of it are not kept: {', '.join(sorted(parts))}" if parts else ""


def _fields(root: Any, path: Path, max_pixels: int) -> Iterator[Picture]:
    """The images of a plate, or of one of its wells."""
    attributes = _attributes(root)
    wells = (
        [entry["path"] for entry in attributes["plate"]["wells"]] if "plate" in attributes else [""]
    )
    groups = {"": {key: attributes[key] for key in attributes.keys() & {"plate", "well"}}}
    groups |= {well: {"well": _attributes(root[well])["well"]} for well in wells if well}
    places = [posixpath.join(x, y["path"]) for x in wells for y in groups[x]["well"]["images"]]
    note = _left_out(set(root.keys()) - {place.split("/")[0] for place in places})
    for place in places:
        yield _image(root[place], path, max_pixels, place=place, groups=groups).noting(note)


def _series(root: Any, path: Path, max_pixels: int) -> Iterator[Picture]:
    attributes = _attributes(root)
    if hasattr(root, "shape"):
        names = getattr(root.metadata, "dimension_names", ()) or attributes.get("_ARRAY_DIMENSIONS")
        if root.ndim < 2:
            raise InputError(f"it has shape {root.shape}, and needs rows and columns")
        letters = _letters([{"name": str(name)} for name in names or "?" * root.ndim])
        yield Picture(_pixels(root, path, letters, max_pixels))
    elif "multiscales" in attributes:
        yield _image(root, path, max_pixels)
    elif attributes.keys() & {"plate", "well"}:
        yield from _fields(root, path, max_pixels)
    elif "bioformats2raw.layout" in attributes:
        numbered = itertools.takewhile(root.__contains__, map(str, itertools.count()))
        names = ("OME" in root and _attributes(root["OME"]).get("series")) or list(numbered)
        others = set(root.keys()) - {"OME", *(name.split("/")[0] for name in names)}
        note = _left_out({"the rest of the OME description", *others})
        yield from (_image(root[name], path, max_pixels).noting(note) for name in names)
    elif names := sorted(root.keys()):
        cure = f"if it is finished, give one of its parts, such as {path / names[0]}"
        raise InputError(f"it describes no image; {cure}")


def read(path: Path, max_pixels: int) -> Picture:
    if not (found := list(_series(_root(path), path, max_pixels))):
        raise InputError("it holds no image")
    return Picture.joined(found)
