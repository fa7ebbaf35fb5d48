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

from deepcam_jax._extras import require
from deepcam_jax.errors import InputError
from deepcam_jax.formats import interface, stores
from deepcam_jax.formats.calibration import Calibration, Channel, Spacing
from deepcam_jax.formats.families.ome_zarr import chunks
from deepcam_jax.formats.families.ome_zarr.description import (
    NAME,
    VERSIONS,
    Attributes,
    Description,
    Labels,
)
from deepcam_jax.formats.lazy import at
from deepcam_jax.formats.picture import Picture
from deepcam_jax.images.image import SAMPLE_TYPES, Image

_LETTERS = {"time": "T", "channel": "C"}


def _root(path: Path) -> Any:
    """A zip may hold the store's files, or a folder of them."""
    zarr, inner = require("zarr", NAME), ""
    if path.is_dir():
        store = zarr.storage.LocalStore(path, read_only=True)
    else:
        if not zipfile.is_zipfile(path):
            raise EOFError(f"it ends at byte {path.stat().st_size:,}, before its list of files")
        with zipfile.ZipFile(path) as archive:
            names = [x for x in archive.namelist() if posixpath.basename(x) in stores.MARKS]
        inner = posixpath.dirname(min(names, key=lambda x: x.count("/"), default=""))
        store = zarr.storage.ZipStore(path, mode="r")
    with contextlib.suppress(FileNotFoundError, zarr.errors.ContainsArrayError):
        # A consolidated list may be older than the labels, which would then be lost unseen.
        return zarr.open_group(store, path=inner, mode="r", use_consolidated=False)
    try:
        return zarr.open_array(store, path=inner, mode="r")
    except FileNotFoundError:
        raise InputError("it has no Zarr metadata, so it is unfinished or is no store") from None


def _said(node: Any) -> Attributes:
    attributes = node.attrs.asdict()
    return attributes.get("ome", attributes)


def _letters(axes: Sequence[Attributes]) -> str:
    """By their names if those are the usual ones, and else by their types."""
    names = "".join(x if (x := one["name"].upper()) in tuple("TCZYX") else "Q" for one in axes)
    if {"X", "Y"} <= set(names):
        kinds = (_LETTERS.get(one.get("type", ""), "Q") for one in axes)
        return "".join(
            x if x != "Q" or y in names else y for x, y in zip(names, kinds, strict=True)
        )
    space = iter("XYZ")
    found = (
        next(space) if x.get("type") == "space" else _LETTERS.get(x.get("type", ""), "Q")
        for x in axes[::-1]
    )
    letters = "".join(found)[::-1]
    return letters if "Y" in letters else "Q" * (len(axes) - 2) + "YX"


def _are_in_order(axes: Sequence[Attributes]) -> bool:
    """Whether they are as the format asks: time, then a channel or another, then space."""
    kinds = "".join({"time": "t", "space": "s"}.get(one.get("type", ""), "c") for one in axes)
    return bool(re.fullmatch("t?c?s?ss", kinds))


def _pixels(array: Any, letters: str, max_pixels: int) -> Image:
    if array.dtype.name not in SAMPLE_TYPES:
        raise interface.UnsupportedError(f"samples of {array.dtype}", "save them as floats")
    if (size := math.prod(array.chunks)) > max_pixels:
        cure = "`deepcam upscale --max_pixels` raises it"
        raise InputError(f"a chunk has {size:,} values, over the limit of {max_pixels:,}; {cure}")
    return Image.of(chunks.Checked(array), letters)


def _spacings(
    multiscale: Attributes, letters: str, axes: Sequence[Attributes]
) -> dict[str, Spacing]:
    steps, starts, key = np.ones(len(axes)), np.zeros(len(axes)), "coordinateTransformations"
    for one in (*multiscale["datasets"][0].get(key, ()), *multiscale.get(key, ())):
        if "path" in one:
            raise interface.UnsupportedError("a scale that is kept in an array", "write it out")
        if len(one.get("scale") or one.get("translation") or axes) != len(axes):
            raise ValueError(f"a {one['type']} does not fit its {len(axes)} axes")
        scale = np.array(one.get("scale", 1), float)
        steps, starts = steps * scale, starts * scale + one.get("translation", 0)
    found = zip(letters, steps.tolist(), axes, starts.tolist(), strict=True)
    return {letter: Spacing(step, axis.get("unit"), start) for letter, step, axis, start in found}


def _image(group: Any, path: Path, max_pixels: int, **plate: Any) -> Picture:
    said = _said(group)
    if "image-label" in said:
        raise InputError(
            "it holds labels, which are not measurements; give the image that they label"
        )
    multiscale, *others = said["multiscales"]
    if "coordinateSystems" in multiscale:
        raise interface.UnsupportedError(f"{NAME} {said.get('version')}", "convert it to 0.5")
    axes = [{"name": x} if isinstance(x, str) else x for x in multiscale.get("axes", "tczyx")]
    level, letters, omero = multiscale["datasets"][0]["path"], _letters(axes), said.get("omero")
    with at(f"the array {posixpath.join(group.path, level)}"):
        image = _pixels(group[level], letters, max_pixels)
    shown = (Channel(x.get("label"), x.get("color")) for x in (omero or {}).get("channels", ()))
    calibration = Calibration(
        _spacings(multiscale, letters, axes), tuple(shown), multiscale.get("name")
    )
    children = {name for name, _ in group.groups()} - {
        x["path"].split("/")[0] for x in multiscale["datasets"]
    }
    names = tuple(_said(group["labels"]).get("labels", ())) if "labels" in children else ()
    description = Description(
        VERSIONS[group.metadata.zarr_format - 2],
        axes if _are_in_order(axes) else (),
        len(multiscale["datasets"]),
        omero,
        Labels(path.absolute(), group["labels"].path, names) if names else None,
        **plate,
    )
    lost = [*sorted(children - {"labels"}), *["all pyramids but the first"] * bool(others)]
    notes = [f"these parts of it are not kept: {', '.join(lost)}"] * bool(lost)
    return Picture(image, annotations=(calibration, description)).noting(*notes)


def _fields(root: Any, path: Path, max_pixels: int) -> Iterator[Picture]:
    """The images of a plate, or of one of its wells."""
    said = _said(root)
    wells = [one["path"] for one in said["plate"]["wells"]] if "plate" in said else [""]
    groups = {"": {key: said[key] for key in said.keys() & {"plate", "well"}}}
    groups |= {well: {"well": _said(root[well])["well"]} for well in wells if well}
    for well in wells:
        for place in (posixpath.join(well, x["path"]) for x in groups[well]["well"]["images"]):
            yield _image(root[place], path, max_pixels, place=place, groups=groups)


def _series(root: Any, path: Path, max_pixels: int) -> Iterator[Picture]:
    said = _said(root)
    if hasattr(root, "shape"):
        names = getattr(root.metadata, "dimension_names", None) or said.get("_ARRAY_DIMENSIONS")
        if root.ndim < 2:
            raise InputError(f"it has shape {root.shape}, and needs rows and columns")
        letters = _letters([{"name": str(name)} for name in names or "?" * root.ndim])
        yield Picture(_pixels(root, letters, max_pixels))
    elif "multiscales" in said:
        yield _image(root, path, max_pixels)
    elif said.keys() & {"plate", "well"}:
        yield from _fields(root, path, max_pixels)
    elif "bioformats2raw.layout" in said:
        numbered = itertools.takewhile(root.__contains__, map(str, itertools.count()))
        for name in (_said(root["OME"]).get("series") if "OME" in root else None) or numbered:
            picture = _image(root[name], path, max_pixels)
            yield picture.noting("of its OME description, only sizes and channels are kept")
    elif names := sorted(root.keys()):
        cure = f"if it is finished, give one of its parts, such as {path / names[0]}"
        raise InputError(f"it describes no image; {cure}")


def read(path: Path, max_pixels: int) -> Picture:
    if not (found := list(_series(_root(path), path, max_pixels))):
        raise InputError("it holds no image")
    return dataclasses.replace(found[0], other_series=tuple(found[1:]))
