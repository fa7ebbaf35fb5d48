"""EXIF, XMP and resolution: applies what they say of the pixels, and drops what goes stale."""

import math
import re
from collections.abc import MutableMapping, Sequence
from typing import Any

import numpy as np
from PIL import ExifTags, Image

from deepcam_jax.formats.picture import Picture

EXIF_PREFIX = b"Exif\0\0"
IPTC_RESOURCE = b"8BIM\x04\x04"
OBLONG_NOTE = "its pixels are not square, and their shape is not kept"
DPI_FACTORS = {2: 1.0, 3: 2.54}  # by TIFF's and EXIF's ResolutionUnit: inches, centimetres
METRES_AN_INCH = 0.0254
METRIC_DPI_RANGE = (1, (2**31 - 1) * METRES_AN_INCH)  # of dots a metre, in 32 bits
DIRECTORIES = (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo)
_Tag = ExifTags.Base
_STALE_TAGS = (
    *(_Tag.Orientation, _Tag.XResolution, _Tag.YResolution, _Tag.ResolutionUnit),
    *(_Tag.ImageWidth, _Tag.ImageLength, _Tag.ExifImageWidth, _Tag.ExifImageHeight),
    *(_Tag.FocalPlaneXResolution, _Tag.FocalPlaneYResolution, _Tag.FocalPlaneResolutionUnit),
    *(_Tag.SubjectLocation, _Tag.JpegIFOffset, _Tag.JpegIFByteCount),
)
# Sizes, the orientation, thumbnails, and pointers to what follows the picture in its file.
_STALE_XMP = (
    rb"(tiff:(?:Orientation|Image(?:Width|Length|Height)|[XY]Resolution|ResolutionUnit)"
    rb"|exif:Pixel[XY]Dimension|x[ma]p:Thumbnails|hdrgm:\w+|G?Container:Directory"
    rb"|G?Camera:(?:MotionPhoto|MicroVideo)\w*|xmpNote:HasExtendedXMP)"
)
_XMP_ORIENTATION = re.compile(rb"tiff:Orientation(?:\s*=\s*[\"']|>\s*)([1-8])")


def sane_dpi(dpi: Any) -> tuple[float, float] | None:
    """The DPI, or None if it is absurd or 1, which many programs write when they do not know."""
    is_sane = dpi and all(0 < density < math.inf for density in dpi) and tuple(dpi) != (1, 1)
    return (float(dpi[0]), float(dpi[1])) if is_sane else None


def upright(picture: Picture, orientation: Any) -> Picture:
    """Undoes an EXIF orientation: 5 to 8 swap the axes, and each of the four flips follows."""
    if orientation not in range(2, 9):
        return picture
    pixels, dpi = np.asarray(picture.pixels), picture.dpi
    down, across = map(picture.image.axes.index, "YX")
    if orientation > 4:
        pixels, dpi = pixels.swapaxes(down, across), dpi and (dpi[1], dpi[0])
    flips = [down] * (orientation in (3, 4, 7, 8)) + [across] * (orientation in (2, 3, 6, 7))
    pixels = np.flip(pixels, tuple(flips))
    return picture.replace(image=picture.image._replace(pixels=pixels), dpi=dpi)


def _fresh_xmp(xmp: bytes) -> bytes:
    """XMP without its stale fields. It is edited as text, so that the rest stays byte for byte."""
    xmp = re.sub(rb"\s" + _STALE_XMP + rb"""\s*=\s*(?:"[^"<]*"|'[^'<]*')""", b"", xmp)
    kept, position = [], 0
    opening = re.compile(rb"<" + _STALE_XMP + rb"(?:\s[^<>]*)?/?>")
    while found := opening.search(xmp, position):
        closing = b"" if found[0].endswith(b"/>") else b"</" + found[1] + b">"
        if (end := xmp.find(closing, found.end())) < 0:
            break
        kept.append(xmp[position : found.start()])
        position = end + len(closing)
    return b"".join([*kept, xmp[position:]])


def parsed_exif(content: bytes | None) -> Image.Exif:
    exif = Image.Exif()
    exif.load(content or b"")
    return exif


class _StoredText(str):
    """Pillow reads text as Latin-1 but writes ASCII. Plain bytes would change a tag's type."""

    def encode(self, encoding: str = "", errors: str = "") -> bytes:
        return super().encode("latin-1", "replace")


def keep_text_as_stored(directory: MutableMapping[int, Any]) -> None:
    for tag, value in list(directory.items()):
        if isinstance(value, str) and not value.isascii():
            directory[tag] = _StoredText(value)


def is_oblong(densities: Sequence[int]) -> bool:
    """Whether two densities without a unit differ. A zero says that they are not known."""
    return min(densities) > 0 and densities[0] != densities[1]


def iptc_among(resources: bytes) -> bytes | None:
    """The IPTC records among Photoshop's resources. They follow a padded name and a length."""
    if not (rest := resources.partition(IPTC_RESOURCE)[2]):
        return None
    start = (rest[0] + 2) // 2 * 2 + 4
    return rest[start : start + int.from_bytes(rest[start - 4 : start])]


def _exif_dpi(exif: Image.Exif) -> tuple[float, float] | None:
    factor = DPI_FACTORS.get(exif.get(_Tag.ResolutionUnit, 2), 0)
    densities = (exif.get(tag, 0) for tag in (_Tag.XResolution, _Tag.YResolution))
    return sane_dpi([factor * float(density) for density in densities])


def apply_orientation(picture: Picture, orientation: int | None = None) -> Picture:
    """Upright, with only the metadata that stays true. A format may give its own `orientation`."""
    fields = _XMP_ORIENTATION.search(picture.xmp or b"")
    turn, dpi, fresh = int(fields[1]) if fields else 1, sane_dpi(picture.dpi), None
    try:
        exif = parsed_exif(picture.exif)
        turn, dpi = exif.get(_Tag.Orientation, turn), dpi or _exif_dpi(exif)
        for directory in (exif, *(exif.get_ifd(code) for code in DIRECTORIES if code in exif)):
            keep_text_as_stored(directory)
            for tag in _STALE_TAGS:
                directory.pop(tag, None)
        fresh = exif.tobytes().removeprefix(EXIF_PREFIX) if exif else None
    except Exception:  # bad EXIF spoils no picture
        picture = picture.noting("its EXIF could not be read, and is left out")
    picture = picture.replace(exif=fresh, dpi=dpi, xmp=picture.xmp and _fresh_xmp(picture.xmp))
    return upright(picture, orientation or turn)


def as_text(content: bytes) -> str:
    """UTF-8. Any other bytes are carried along, and `as_bytes` gives them back."""
    return content.decode(errors="surrogateescape")


def as_bytes(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def color_code_points(primaries: int, transfer: int) -> dict[bytes, bytes]:
    """H.273's names for a colour space as PNG's chunk, unless they are sRGB's or unspecified."""
    if primaries in (1, 2) and transfer in (1, 2, 6, 13):
        return {}
    primaries, transfer = 1 if primaries == 2 else primaries, 13 if transfer == 2 else transfer
    return {b"cICP": bytes([primaries, transfer, 0, 1])}
