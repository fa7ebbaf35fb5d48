"""The one writer of image files. What a format cannot hold is refused, or left out with a note."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from deepcam_jax._files import PathLike, atomic
from deepcam_jax.errors import InputError
from deepcam_jax.formats import catalogue, colors
from deepcam_jax.formats.interface import Capacity, Format
from deepcam_jax.formats.picture import Picture
from deepcam_jax.images import color

_BLOBS = {"icc_profile": "the ICC profile", "exif": "EXIF", "xmp": "XMP", "iptc": "IPTC"}


def _has_alpha(picture: Picture) -> bool:
    return not picture.has_bands and color.has_alpha(picture.slices[0])


def _is_opaque(picture: Picture) -> bool:
    return not _has_alpha(picture) or bool(color.to_float(picture.slices[..., -1].min()) >= 1)


def _too_much(holds: Capacity, picture: Picture, size: tuple[int, ...]) -> Iterator[str]:
    slices, dtype = picture.slices, picture.pixels.dtype
    if dtype.name not in holds.dtypes:
        kind = {"f": "floating-point", "i": "signed"}.get(dtype.kind, f"{8 * dtype.itemsize}-bit")
        yield f"{kind} samples"
    if len(slices) > 1 and not holds.data:
        yield f"a stack of {len(slices)} slices"
    if picture.has_bands and slices.shape[3] > 1 and not holds.data:
        yield f"{slices.shape[3]} bands"
    if not holds.alpha and not _is_opaque(picture):
        yield "transparency (alpha)"
    if max(size) > holds.side:
        yield f"a side of over {holds.side:,} pixels"


def check_writable(path: PathLike, target: Format, like: Picture, size: tuple[int, ...]) -> None:
    """Refuses a format that cannot hold pixels like these at (height, width) `size`."""
    if lost := " or ".join(_too_much(target.holds, like, size)):
        cure = ".tif" if any(_too_much(catalogue.FORMATS["PNG"].holds, like, size)) else ".png"
        raise InputError(f"cannot write {path}: {target.name} cannot hold {lost}; write a {cure}")


def _left_out(picture: Picture, holds: Capacity) -> Iterator[tuple[str, Any, str]]:
    """Each field that does not fit, with what remains of it and the name of what is lost."""
    for field, name in _BLOBS.items():
        if len(getattr(picture, field) or b"") > holds.metadata.get(field, 0):
            yield field, None, name + " of this size" * (field in holds.metadata)
    if picture.color_chunks and "color_chunks" not in holds.metadata:
        is_plain = b"sRGB" in picture.color_chunks
        yield (
            "color_chunks",
            {},
            "" if is_plain else "the gamma and primaries that its colours need",
        )
    if "texts" not in holds.metadata:
        room = holds.metadata.get("comment", 0)
        fitting = [one for one in picture.texts if one[0] == "Comment"]
        kept = tuple(one for one in fitting if len(one[1].encode()) <= room)[:1]
        if lost := [key for key, text in picture.texts if (key, text) not in kept]:
            yield "texts", kept, f"the text under {', '.join(map(repr, lost[:5]))}"
    if picture.dpi and not holds.dpi:
        yield "dpi", None, "the DPI"
    elif (
        picture.dpi
        and holds.dpi
        and not all(holds.dpi[0] <= x <= holds.dpi[1] for x in picture.dpi)
    ):
        yield "dpi", None, f"a resolution of {max(picture.dpi):g} DPI"
    if not holds.data:
        yield from (("annotations", (), one.name) for one in picture.annotations)
        if picture.no_data is not None:
            yield "no_data", None, f"the meaning of {picture.no_data:g} as no data"


def _fitted(picture: Picture, target: Format) -> tuple[Picture, list[str]]:
    slices, holds, lost = picture.slices, target.holds, []
    if _has_alpha(picture) and not holds.alpha:
        slices = slices[..., :-1]
    if slices.shape[3] <= 2 and not holds.gray:
        slices = slices[..., [0, 0, *range(slices.shape[3])]]
    picture = picture.with_slices(slices).replace(
        has_bands=picture.has_bands and slices.shape[3] > 1
    )
    described, stored = (
        colors.profile_channels(picture.icc_profile),
        slices.shape[3] - _has_alpha(picture),
    )
    if described not in (None, stored) and not picture.has_bands:
        picture = picture.replace(icc_profile=None)
        lost.append("a gray ICC profile" if described == 1 else "an ICC profile for other colours")
    for field, rest, name in list(_left_out(picture, holds)):
        picture = picture.replace(**{field: rest})
        lost += [name] * bool(name)
    return picture, [f"the {target.name} output lacks {', and '.join(lost)}"] * bool(lost)


def write_picture(
    path: PathLike, picture: Picture, format_name: str | None = None, quality: int | None = None
) -> list[str]:
    """Writes atomically, by default in the format of the extension. Returns notes on what was lost.

    `quality`, from 1 to 100, is for the formats that can lose detail.
    """
    target = catalogue.FORMATS[format_name] if format_name else catalogue.format_for(path)
    if target.write is None:
        raise InputError(f"cannot write {path}: deepcam does not write {target.name}; write a .png")
    check_writable(path, target, picture, picture.size)
    picture, notes = _fitted(picture, target)
    picture = picture.replace(pixels=np.asarray(picture.pixels, picture.pixels.dtype.name))
    with atomic(path) as partial:
        return [*notes, *(target.write(partial, picture, quality) or ())]
