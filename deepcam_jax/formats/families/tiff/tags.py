"""The TIFF tags that describe a picture. Those that EXIF shares travel as EXIF."""

from collections.abc import Sequence
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from PIL import Image

from deepcam_jax.formats import interface, metadata
from deepcam_jax.formats.families.tiff import imagej, maps, ome
from deepcam_jax.formats.metadata import DIRECTORIES
from deepcam_jax.formats.picture import Picture

_DESCRIPTION, _SOFTWARE, _XMP, _IPTC, _ICC = 270, 305, 700, 33723, 34675
# DocumentName, ImageDescription, Make, Model, PageName, Software, DateTime, Artist, HostComputer
# and Copyright.
_TEXTS = (269, _DESCRIPTION, 271, 272, 285, _SOFTWARE, 306, 315, 316, 33432)
_LAST_LAYOUT_TAG = 532  # those up to here say how the samples are stored
_MORE_LAYOUT = (32997, 32998, 50674)  # ImageDepth, TileDepth and LercParameters
_KNOWN = {
    _XMP,
    _IPTC,
    _ICC,
    *_TEXTS,
    *DIRECTORIES,
    *maps.TYPES,
    maps.NO_DATA,
    *imagej.TAGS,
    *_MORE_LAYOUT,
}
_BYTE, _UNDEFINED, _CMYK = 1, 7, 5


class Kept(NamedTuple):
    """What passes from a TIFF to a TIFF, as the content of `Picture.native`."""

    position: dict[int, Any]  # GeoTIFF's tags
    resolution: tuple[tuple[float, float], int] | None = None  # across and down, and the unit
    tables: Sequence[np.ndarray] = ()  # lookup tables: one for all pages, or one for each
    imagej: dict[str, Any] | None = None
    ome: tuple[Any, Any] | None = None  # the root of the XML, and this series' Image in it
    shaped: dict[str, Any] | None = None  # tifffile's own description
    channels: int = 0  # how many those describe
    is_inverted: bool = False  # its counts are shown with zero as white

    @property
    def names(self) -> list[str]:
        parts = {
            "the map position": self.position,
            "the lookup table": self.tables or self.is_inverted,
            "ImageJ's other settings": self.imagej,
            "the rest of the OME description": self.ome,
            "the array's properties": set(self.shaped or ()) - {"shape", "axes", "truncated"},
        }
        return [name for name, part in parts.items() if part]


def check_sizes(page: Any) -> None:
    described = (tag for tag in page.tags if tag.code > _LAST_LAYOUT_TAG or tag.code in _TEXTS)
    interface.check_metadata(sum(tag.valuebytecount for tag in described))


def _stored_bytes(page: Any, code: int) -> bytes | None:
    if (tag := page.tags.get(code)) is None:
        return None
    page.parent.filehandle.seek(tag.valueoffset)
    return bytes(page.parent.filehandle.read(tag.valuebytecount))


def _exif(page: Any, file: BinaryIO) -> bytes | None:
    exif, is_ome = Image.Exif(), ome.SIGNATURE.search(page.description)
    describes_layout = page.is_imagej or page.is_shaped or page.is_svs or is_ome
    for code in _TEXTS:
        text = (_stored_bytes(page, code) or b"").rstrip(b"\0")
        if text and not (code == _DESCRIPTION and describes_layout) and text != b"tifffile.py":
            exif[code] = text
    if any(code in page.tags for code in DIRECTORIES):
        whole = Image.Exif()
        whole.bigtiff, whole.endian = page.parent.is_bigtiff, page.parent.byteorder
        whole.load_from_fp(file, page.offset)
        for code in filter(page.tags.__contains__, DIRECTORIES):
            metadata.keep_text_as_stored(directory := whole.get_ifd(code))
            exif[code] = directory
    return exif.tobytes() if exif else None


def with_tags(picture: Picture, page: Any, file: BinaryIO) -> Picture:
    """The picture with its tags' metadata. If the first page is a thumbnail, it has the credits."""
    first = page.parent.pages.first
    try:
        picture = picture.replace(exif=_exif(first, file) or _exif(page, file))
    except Exception:  # bad EXIF spoils no picture
        picture = picture.noting("its EXIF could not be read, and is left out")
    factor = metadata.DPI_FACTORS.get(page.resolutionunit, 0)
    picture = picture.replace(
        icc_profile=None if page.photometric == _CMYK else _stored_bytes(page, _ICC),
        xmp=_stored_bytes(page, _XMP) or _stored_bytes(first, _XMP),
        iptc=_stored_bytes(page, _IPTC) or _stored_bytes(first, _IPTC),
        dpi=tuple(factor * density for density in page.resolution)
        if "XResolution" in page.tags
        else None,
    )
    lost = [x.name for x in page.tags if x.code > _LAST_LAYOUT_TAG and x.code not in _KNOWN]
    lost += ["ImageDescription"] if page.is_svs else []
    return picture.noting(f"these tags are not kept: {', '.join(lost[:8])}" if lost else "")


def options(picture: Picture) -> dict[str, Any]:
    """The arguments of `tifffile.imwrite` for a picture's metadata, and "notes" on what is lost."""
    exif = metadata.parsed_exif(picture.exif)
    texts = {}
    for code in _TEXTS:
        if isinstance(text := exif.get(code), str | bytes):
            texts[code] = text.encode("latin-1", "replace") if isinstance(text, str) else text
    description, software = texts.pop(_DESCRIPTION, None), texts.pop(_SOFTWARE, False)
    result: dict[str, Any] = {"description": description, "software": software}
    extra: list[tuple[Any, ...]] = [(code, "s", 0, text, True) for code, text in texts.items()]
    if picture.xmp:
        extra.append((_XMP, _BYTE, len(picture.xmp), picture.xmp, True))
    if picture.iptc:
        extra.append((_IPTC, _UNDEFINED, len(picture.iptc), picture.iptc, True))
    if picture.dpi:  # whichever unit gives round numbers, as the file's maker wrote them
        in_centimetres = np.divide(picture.dpi, 2.54)
        is_metric = np.allclose(in_centimetres, in_centimetres.round(), rtol=1e-9)
        result["resolution"] = tuple(in_centimetres) if is_metric else picture.dpi
        result["resolutionunit"] = "centimeter" if is_metric else "inch"
    if picture.no_data is not None:
        extra.append((maps.NO_DATA, "s", 0, f"{picture.no_data:.17g}", True))
    lost = "the camera's settings and position in its EXIF are not kept in a TIFF"
    notes = [lost] if any(code in exif for code in DIRECTORIES) else []
    return result | {"extratags": extra, "iccprofile": picture.icc_profile, "notes": notes}
