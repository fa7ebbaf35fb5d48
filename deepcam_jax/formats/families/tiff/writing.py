"""Writes each series of a picture as a run of TIFF pages, with its axes in the order they have."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from deepcam_jax.formats import raw
from deepcam_jax.formats.families.tiff import maps, ome, tags
from deepcam_jax.formats.picture import Picture
from deepcam_jax.images import regions
from deepcam_jax.images.image import RGB, Role

_FILE_OPTIONS = ("imagej", "bigtiff", "byteorder")
_BYTES_A_PAGE = 1024  # for its tags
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


def _write(path: Path, picture: Picture, is_empty: bool) -> list[str]:
    picture, notes = ome.from_calibration(picture)
    everything = [_options(one) for one in picture.series]
    images = [one.image for one in picture.series]
    size = sum(x.nbytes + _BYTES_A_PAGE * x.plane_count * len(x.roles) for x in images)
    settings: dict[str, Any] = {"bigtiff": size > 2**32 - 2**25}
    settings |= {key: everything[0].pop(key) for key in _FILE_OPTIONS if key in everything[0]}
    with tifffile.TiffWriter(path, **settings) as file:
        for one, options in zip(picture.series, everything, strict=True):
            image, each, shape = one.image, options.pop("each_page", [{}]), one.pixels.shape
            options |= {} if one is picture else {"description": None}
            notes += options.pop("notes")
            shape = shape[-2 - ("S" in image.axes) :] if each[1:] else shape
            parts: Any = [None] * len(each)
            if is_empty:
                options |= {"shape": shape, "dtype": image.dtype, "compression": None}
                options["rowsperstrip"] = regions.SIDE if regions.has_large_planes(image) else None
            else:
                parts = np.asarray(one.pixels, image.dtype).reshape(-1, *shape)
            for index, (part, own) in enumerate(zip(parts, each, strict=True)):
                file.write(part, **options | own | (_ONCE if index else {}))
    return list(dict.fromkeys(notes))


def write(path: Path, picture: Picture, quality: int | None) -> list[str]:
    return _write(path, picture, is_empty=False)


def create(path: Path, picture: Picture, blocks: Sequence[tuple[int, ...]]) -> list[str]:
    """Without compression, every pixel has its place before it is known."""
    return _write(path, picture, is_empty=True)


def arrays(path: Path, picture: Picture) -> list[raw.RawArray]:
    with tifffile.TiffFile(path, is_ome=False) as file:
        pages, found = iter(file.pages), []
        for image in (one.image for one in picture.series):
            first, dtype = next(pages), image.dtype.newbyteorder(file.byteorder)
            # There may be no more, since a large stack for ImageJ lies behind its first page.
            rest = itertools.islice(pages, image.nbytes // first.nbytes - 1)
            offsets = [page.dataoffsets[0] for page in itertools.chain([first], rest)]
            is_one_run = set(np.diff(offsets)) <= {first.nbytes}
            layout = raw.Layout(image.pixels.shape, dtype, offsets[:1] if is_one_run else offsets)
            found.append(raw.RawArray(path, layout))
    return found
