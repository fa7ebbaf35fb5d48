"""The one writer of image files. What a format cannot hold is refused, or left out with a note."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from deepcam_jax._files import PathLike, atomic
from deepcam_jax.errors import InputError
from deepcam_jax.formats import catalogue, colors, metadata
from deepcam_jax.formats.interface import Capacity, Format
from deepcam_jax.formats.picture import Picture
from deepcam_jax.images import color
from deepcam_jax.images.image import Image, Role

_BLOBS = {"icc_profile": "the ICC profile", "exif": "EXIF", "xmp": "XMP", "iptc": "IPTC"}


def _shown(picture: Picture) -> Image:
    return picture.image._replace(roles=picture.shown_as or picture.image.roles)


def _too_much(holds: Capacity, picture: Picture, size: tuple[int, ...]) -> Iterator[str]:
    image, dtype = _shown(picture), picture.image.dtype
    if dtype.name not in holds.dtypes:
        kind = {"f": " floating-point", "i": " signed"}.get(dtype.kind, "")
        yield f"{8 * dtype.itemsize}-bit{kind} samples"
    if picture.other_series and not holds.scientific:
        yield f"{len(picture.series)} series"
    if image.plane_count > 1 and not holds.scientific:
        yield f"a stack of {image.plane_count} slices"
    if Role.BAND in image.roles and not holds.scientific:
        yield f"{len(image.roles)} bands"
    if image.has_alpha and not holds.alpha and color.to_float(image.plane()[..., -1].min()) < 1:
        yield "transparency (alpha)"
    if max(size) > holds.side:
        yield f"a side of over {holds.side:,} pixels"


def check_writable(path: PathLike, target: Format, like: Picture, size: tuple[int, ...]) -> None:
    """Refuses a format that cannot hold pixels like these at (height, width) `size`."""
    if lost := " or ".join(_too_much(target.holds, like, size)):
        cure = ".tif" if any(_too_much(catalogue.formats()["PNG"].holds, like, size)) else ".png"
        raise InputError(f"cannot write {path}: {target.name} cannot hold {lost}; write a {cure}")


def _left_out(picture: Picture, holds: Capacity) -> Iterator[tuple[str, Any, str]]:
    """Each field that does not fit, with what remains of it and the name of what is lost."""
    for field, name in _BLOBS.items():
        if len(getattr(picture, field) or b"") > holds.metadata.get(field, 0):
            yield field, None, f"{name} of this size" if field in holds.metadata else name
    if picture.color_chunks and "color_chunks" not in holds.metadata:
        needed = "the gamma and primaries that its colours need"
        yield "color_chunks", {}, "" if b"sRGB" in picture.color_chunks else needed
    if "texts" not in holds.metadata:
        room = holds.metadata.get("comment", 0)
        fitting = [text for text in picture.texts if text[0] == "Comment"]
        kept = tuple(text for text in fitting if len(metadata.as_bytes(text[1])) <= room)[:1]
        if lost := [key for key, text in picture.texts if (key, text) not in kept]:
            yield "texts", kept, f"the text under {', '.join(map(repr, lost[:5]))}"
    if (dpi := picture.dpi) and not holds.dpi:
        yield "dpi", None, "the DPI"
    elif dpi and holds.dpi and np.not_equal(dpi, np.clip(dpi, *holds.dpi)).any():
        yield "dpi", None, f"a resolution of {max(dpi):g} DPI"
    if picture.no_data is not None and "no_data" not in holds.metadata:
        yield "no_data", None, f"the meaning of {picture.no_data:g} as no data"


def _as_one_plane(image: Image, holds: Capacity) -> Image:
    """As [height, width] or [height, width, colours], in the channels that a format has."""
    pixels = image.plane()[..., : len(image.roles if holds.alpha else image.data_roles)]
    if pixels.shape[2] <= 2 and not holds.gray:
        pixels = pixels[..., [0, 0, *range(pixels.shape[2])]]
    return Image.of(np.asarray(pixels if pixels.shape[2] > 1 else pixels[..., 0], image.dtype))


def _within_capacity(picture: Picture, target: Format) -> tuple[Picture, list[str]]:
    holds, lost = target.holds, list[str]()
    if not holds.scientific:
        picture = picture.replace(image=_as_one_plane(_shown(picture), holds), shown_as=None)
        lost += ["the calibration"] if picture.calibration.has_units and not picture.dpi else []
    elif picture.calibration.has_units and target.name != "TIFF":  # it says what the DPI does
        picture = picture.replace(dpi=None)
    if picture.native and picture.native.format != target.name:
        lost += picture.native.names
        picture = picture.replace(native=None)
    described, roles = colors.profile_channels(picture.icc_profile), picture.image.data_roles
    if described not in (None, len(roles)) and Role.BAND not in roles:
        picture = picture.replace(icc_profile=None)
        lost.append("a gray ICC profile" if described == 1 else "an ICC profile for other colours")
    for field, rest, name in list(_left_out(picture, holds)):
        picture = picture.replace(**{field: rest})
        lost += [name] if name else []
    return picture, lost


def as_stored(picture: Picture, path: PathLike, target: Format) -> tuple[Picture, list[str]]:
    """The picture as a format can hold it, and a note on what is lost, if anything is."""
    series, lacking = zip(
        *(_within_capacity(scene, target) for scene in picture.series), strict=True
    )
    if target.name == "TIFF" and catalogue.is_ome_tiff(Path(path)):
        series = tuple(scene.replace(dialect="OME") for scene in series)
    lost = ", and ".join(dict.fromkeys(name for names in lacking for name in names))
    return Picture.joined(series), [f"the {target.name} output lacks {lost}"] if lost else []


def write_picture(
    path: PathLike,
    picture: Picture,
    target: Format | None = None,
    quality: int | None = None,
    overwrite: bool = True,
) -> list[str]:
    """Writes atomically, by default in the format of the extension. Returns notes on what was lost.

    `quality`, from 1 to 100, is for the formats that can lose detail.
    """
    target = target or catalogue.format_for(path)
    if target.write is None:
        cause = f"deepcam does not write {target.name}" + (" for this" if target.is_written else "")
        raise InputError(f"cannot write {path}: {cause}; write a .png")
    check_writable(path, target, picture, picture.image.size)
    picture, notes = as_stored(picture, path, target)
    with atomic(path, overwrite) as partial:
        return [*notes, *(target.write(partial, picture, quality) or ())]
