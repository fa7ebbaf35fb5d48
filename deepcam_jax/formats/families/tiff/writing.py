"""Writes each series of a picture as a run of TIFF pages, with its axes in the order they have."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from deepcam_jax.formats import lazy, ome_xml
from deepcam_jax.formats.families.tiff import imagej, maps, ome, tags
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


def _table_options(picture: Picture, tables: Sequence[np.ndarray]) -> list[dict[str, Any]]:
    """For each lookup table that fits the pixels as a palette."""
    image, pages = picture.image, picture.image.plane_count * len(picture.image.roles)
    fits = image.dtype.kind == "u" and "S" not in image.axes and len(tables) in (1, pages)
    is_palette = fits and tables[0].shape[1] == 256**image.dtype.itemsize
    return [{"colormap": table, "photometric": "palette"} for table in tables if is_palette]


def _ome_description(series: Sequence[Picture], kept: Sequence[tags.Kept]) -> bytes | None:
    """The input's own XML if that still fits, or else one that is made from the calibration."""
    pairs = zip(series, kept, strict=True)
    images = [x.ome for scene, x in pairs if x.ome and x.channels == len(scene.image.roles)]
    if len(images) == len(series):
        return ome.description(images[0][0], [image for _, image in images], series)
    made = ome.new_images(series)
    return made and ome.description(*made, series)


def _options(picture: Picture, kept: tags.Kept, is_ome: bool) -> dict[str, Any]:
    """The arguments of `TiffWriter` and of its `write`, with any "notes" and "each_page"."""
    axes, options = picture.image.axes, tags.options(picture) | _sample_options(picture)
    is_plain = axes.lstrip("IQ") in (("YX",) if len(picture.image.roles) == 1 else ("YXS", "SYX"))
    options |= {"compression": "zlib", "metadata": None if is_plain or is_ome else {"axes": axes}}
    if kept.is_inverted and options["photometric"] == "minisblack":
        options["photometric"] = "miniswhite"
    options["extratags"] += maps.extra_tags(kept.position, *picture.zoom)
    if kept.resolution:
        density, options["resolutionunit"] = kept.resolution
        options["resolution"] = tuple(np.multiply(density, picture.zoom[::-1]))
    if kept.imagej is not None and not is_ome:
        described = imagej.options(kept.imagej, picture, kept.channels == len(picture.image.roles))
        extra = options["extratags"] + described.pop("extratags", [])
        options |= {"description": None, "extratags": extra} | described
    elif kept.shaped is not None and not is_ome:
        properties = {k: x for k, x in kept.shaped.items() if k not in ("shape", "truncated")}
        properties |= {"axes": axes} if "axes" in properties else {}
        options["metadata"] = properties | (options["metadata"] or {})
    elif is_ome and (lost := tags.Kept({}, imagej=kept.imagej, shaped=kept.shaped).names):
        options["notes"] += [f"the output lacks {lost[0]}"]
    tables = _table_options(picture, kept.tables)
    if options.get("imagej") and np.shape(kept.tables) == (1, 3, 256) and "S" not in axes:
        options["colormap"] = kept.tables[0]  # which ImageJ takes for any type
    elif tables and (is_ome or not tables[1:]):
        options |= {"each_page": tables} if tables[1:] else tables[0]
    elif kept.tables:
        options["notes"] += ["its lookup table does not fit the output, and is not kept"]
    return options


def _write(path: Path, picture: Picture, is_empty: bool) -> list[str]:
    series = picture.series
    kept = [scene.native.content if scene.native else tags.Kept({}) for scene in series]
    wants_ome = picture.dialect == "OME" or (picture.calibration.has_units and not picture.native)
    wants_ome |= kept[0].imagej is not None and not imagej.can_describe(picture)
    xml = _ome_description(series, kept) if wants_ome else None
    lost = f"OME-TIFF cannot hold the axes {picture.image.axes}, so the output has no calibration"
    notes = [lost] if wants_ome and not xml else []
    everything = [
        _options(scene, extra, bool(xml)) for scene, extra in zip(series, kept, strict=True)
    ]
    everything[0] |= {"description": xml} if xml else {}
    images = [scene.image for scene in series]
    size = sum(x.nbytes + _BYTES_A_PAGE * x.plane_count * len(x.roles) for x in images)
    settings: dict[str, Any] = {"bigtiff": size * (1 + (images[0].dtype == "f2")) > 2**32 - 2**25}
    settings |= {key: everything[0].pop(key) for key in _FILE_OPTIONS if key in everything[0]}
    with tifffile.TiffWriter(path, **settings) as file:
        for image, options in zip(images, everything, strict=True):
            each, shape = options.pop("each_page", [{}]), image.size
            dtype = ome_xml.stored_type(image.dtype) if xml else image.dtype
            options |= {} if image is images[0] else {"description": None}
            notes += options.pop("notes")
            parts: Any = [None] * len(each)
            shape = shape if each[1:] else image.pixels.shape
            if is_empty:
                options |= {"shape": shape, "dtype": dtype, "compression": None}
                options["rowsperstrip"] = regions.SIDE if regions.has_large_planes(image) else None
            else:
                parts = np.asarray(image.pixels, dtype).reshape(-1, *shape)
            for index, (part, extra) in enumerate(zip(parts, each, strict=True)):
                file.write(part, **options | extra | (_ONCE if index else {}))
    return list(dict.fromkeys(notes))


def write(path: Path, picture: Picture, quality: int | None) -> list[str]:
    return _write(path, picture, is_empty=False)


def create(path: Path, picture: Picture, blocks: Sequence[tuple[int, ...]]) -> list[str]:
    """Without compression, every pixel has its place before it is known."""
    return _write(path, picture, is_empty=True)


def arrays(path: Path, picture: Picture) -> list[lazy.RawArray]:
    with tifffile.TiffFile(path, is_ome=False, is_scanimage=False) as file:
        pages, found = iter(file.pages), []
        for image in (scene.image for scene in picture.series):
            dtype = np.dtype((first := next(pages)).dtype).newbyteorder(file.byteorder)
            # There may be no more, since a large stack for ImageJ lies behind its first page.
            rest = itertools.islice(pages, image.pixels.size // first.size - 1)
            offsets = [page.dataoffsets[0] for page in itertools.chain([first], rest)]
            is_one_run = set(np.diff(offsets)) <= {first.nbytes}
            layout = lazy.Layout(image.pixels.shape, dtype, offsets[:1] if is_one_run else offsets)
            found.append(lazy.RawArray(path, layout))
    return found
