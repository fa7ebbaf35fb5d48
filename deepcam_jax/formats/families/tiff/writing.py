"""Writes each series of a picture as a run of TIFF pages, with its axes in the order they have."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from deepcam_jax.formats.families.tiff import maps, tags
from deepcam_jax.formats.picture import Picture
from deepcam_jax.images.image import RGB, Role

_FILE_OPTIONS = ("imagej", "bigtiff", "byteorder")
_ONCE: dict[str, Any] = {"description": None, "extratags": []}


def _sample_options(picture: Picture) -> dict[str, Any]:
    """Channels share a page if they come last, or are an S just before Y and X."""
    axes, roles = picture.image.axes, picture.shown_as or picture.image.roles
    place = axes.find(picture.image.channel_axis) - len(axes)
    if len(roles) == 1 or not (place == -1 or axes[-3:] == "SYX"):
        return {"photometric": "minisblack"}
    colors = 3 if roles[:3] == RGB else 1
    extra = ["unassalpha" if role == Role.ALPHA else "unspecified" for role in roles[colors:]]
    return {
        "photometric": "rgb" if colors == 3 else "minisblack",
        "planarconfig": "contig" if place == -1 else "separate",
        "extrasamples": extra or None,
    }


def _options(picture: Picture) -> dict[str, Any]:
    """The arguments of `TiffWriter` and of its `write`, with any "notes" and "each_page"."""
    axes, options = picture.image.axes, tags.options(picture) | _sample_options(picture)
    is_plain = axes.lstrip("IQ") in (("YX",) if len(picture.image.roles) == 1 else ("YXS", "SYX"))
    options |= {"compression": "zlib", "metadata": None if is_plain else {"axes": axes}}
    annotated = (one.tiff_options(picture) for one in picture.annotations)
    for more in (maps.no_data_options(picture), *annotated):
        options |= more | {key: options[key] + more.get(key, []) for key in ("extratags", "notes")}
    is_imagej_table = options.get("imagej") and np.shape(options.get("colormap", ())) == (3, 256)
    if "colormap" in options and options["photometric"] != "palette" and not is_imagej_table:
        options["colormap"] = None
        options["notes"] += ["its lookup table does not fit the output, and is not kept"]
    return options


def write(path: Path, picture: Picture, quality: int | None) -> list[str]:
    everything, notes = [_options(one) for one in picture.series], list[str]()
    size = sum(math.prod(one.pixels.shape) * one.image.dtype.itemsize for one in picture.series)
    settings: dict[str, Any] = {"bigtiff": size > 2**32 - 2**25}
    settings |= {key: everything[0].pop(key) for key in _FILE_OPTIONS if key in everything[0]}
    with tifffile.TiffWriter(path, **settings) as file:
        for one, options in zip(picture.series, everything, strict=True):
            pixels, each = np.asarray(one.pixels, one.image.dtype), options.pop("each_page", [{}])
            options |= {} if one is picture else {"description": None}
            notes += options.pop("notes")
            shape = pixels.shape[-2 - ("S" in one.image.axes) :] if each[1:] else pixels.shape
            for index, (part, own) in enumerate(zip(pixels.reshape(-1, *shape), each, strict=True)):
                file.write(part, **options | own | (_ONCE if index else {}))
    return list(dict.fromkeys(notes))
