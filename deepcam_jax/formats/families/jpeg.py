"""JPEG. The segments are read here, since Pillow opens only files of 8 bits."""

import io
import re
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, JpegImagePlugin

from deepcam_jax.formats import colors, interface, metadata
from deepcam_jax.formats.picture import Picture

_APP0, _APP1, _APP2, _APP13, _COMMENT, _TABLES, _SCAN = 0xE0, 0xE1, 0xE2, 0xED, 0xFE, 0xDB, 0xDA
_FRAMES = (0xC0, 0xC1, 0xC2, 0xC3, 0xC9, 0xCA)
_OTHER_FRAMES = {0xF7: "JPEG-LS", 0xDE: "hierarchical JPEG", 0xCB: "lossless arithmetic JPEG"}
_MARKER = re.compile(rb"\xff([^\0\xff\x01\xd0-\xd9])")
_XMP, _MORE_XMP = b"http://ns.adobe.com/xap/1.0/\0", b"http://ns.adobe.com/xmp/extension/\0"
_ICC, _PHOTOSHOP, _IPTC = b"ICC_PROFILE\0", b"Photoshop 3.0\0", metadata.IPTC_RESOURCE
_GAIN_MAP = re.compile(rb"hdrgm:|urn:iso:std:iso:ts:21496|HDRGainMap|hdrgainmap")
_LONGEST_SEGMENT = 65_533
Segments = list[tuple[int, bytes]]


def is_coarse(luma_table: Sequence[int]) -> bool:
    """Whether a quantisation table is coarser than libjpeg's at about quality 94."""
    return bool(np.mean(luma_table) > 7)


def _segments(content: bytes) -> Iterator[tuple[int, bytes]]:
    position = 2
    while (found := _MARKER.search(content, position)) and found[1][0] != _SCAN:
        position = found.end() + int.from_bytes(content[found.end() : found.end() + 2])
        interface.check_metadata(position)
        yield found[1][0], content[found.end() + 2 : position]


def _bodies(segments: Segments, marker: int, prefix: bytes = b"") -> list[bytes]:
    return [x[len(prefix) :] for kind, x in segments if kind == marker and x.startswith(prefix)]


def _jfif_density(segments: Segments) -> tuple[int, ...]:
    """The unit, and the dots to it across and down."""
    body = next(iter(_bodies(segments, _APP0, b"JFIF\0")), b"")
    return struct.unpack_from(">BHH", body.ljust(7, b"\0"), 2)


def _jfif_dpi(segments: Segments) -> tuple[float, float]:
    unit, across, down = _jfif_density(segments)
    factor = metadata.DPI_FACTORS.get(unit + 1, 0)
    return across * factor, down * factor


def _is_lossy(segments: Segments) -> bool:
    for body in _bodies(segments, _TABLES)[:1]:
        return is_coarse(np.frombuffer(body, ">u2" if body[0] >> 4 else "u1", 64, 1).tolist())
    return False


def _left_behind(content: bytes, segments: Segments) -> Iterator[str]:
    xmp = b"".join(_bodies(segments, _APP1, _XMP))
    has_more_pictures = bool(_bodies(segments, _APP2, b"MPF\0"))
    if _GAIN_MAP.search(content if has_more_pictures else b"".join(x for _, x in segments)):
        yield "its HDR gain map is not kept, so the output has the ordinary range of brightness"
    elif has_more_pictures:
        yield "the other pictures in its file, such as previews or a second view, are not kept"
    if re.search(rb"MotionPhoto|MicroVideo", xmp) or b"MotionPhoto_Data" in content:
        yield "its video clip is not kept"
    unit, *densities = _jfif_density(segments)
    if unit == 0 and metadata.is_oblong(densities):
        yield metadata.OBLONG_NOTE
    if _bodies(segments, _APP1, _MORE_XMP):
        yield "its extended XMP, which may hold a depth map, is not kept"


def _decoded(content: bytes, bits: int, channels: int, profile: bytes | None) -> Picture:
    if bits == 8:
        image = JpegImagePlugin.JpegImageFile(io.BytesIO(content))
        image.info["icc_profile"] = profile
        return colors.from_pillow(image)
    if channels not in (1, 3):
        raise interface.UnsupportedError(f"a {bits}-bit JPEG of {channels} channels")
    if content.rfind(b"\xff\xd9") < content.rfind(b"\xff\xda"):
        raise EOFError("it has no end marker")  # libjpeg would fill the rest with gray
    import imagecodecs  # here, since reading an array in memory needs this module

    pixels = colors.filling_their_type(imagecodecs.jpeg8_decode(content), 2**bits - 1)
    return Picture.of(pixels, icc_profile=profile)


def read(file: BinaryIO, max_pixels: int) -> Picture:
    content = file.read()
    segments = list(_segments(content))
    for marker in _OTHER_FRAMES.keys() & dict(segments).keys():
        raise interface.UnsupportedError(_OTHER_FRAMES[marker])
    if not (frames := [body for marker, body in segments if marker in _FRAMES]):
        raise EOFError("it has no frame header")
    for frame in frames:
        bits, height, width, channels = struct.unpack_from(">BHHB", frame)
        interface.check_size(width, height, max_pixels)
    if not height or channels not in (1, 3, 4):
        raise interface.UnsupportedError(f"a JPEG of {channels} channels and height {height}")
    profile = b"".join(part[2:] for part in sorted(_bodies(segments, _APP2, _ICC))) or None
    picture = _decoded(content, bits, channels, profile).replace(
        exif=b"".join(_bodies(segments, _APP1, metadata.EXIF_PREFIX)),
        xmp=next(iter(_bodies(segments, _APP1, _XMP)), None),
        iptc=metadata.iptc_among(b"".join(_bodies(segments, _APP13, _PHOTOSHOP))),
        texts=tuple(("Comment", metadata.decoded(x)) for x in _bodies(segments, _COMMENT)),
        dpi=_jfif_dpi(segments),
        is_lossy=_is_lossy(segments),
    )
    return metadata.settled(picture.noting(*_left_behind(content, segments)))


def _segment(marker: int, body: bytes) -> bytes:
    return struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body


def _write(path: Path, picture: Picture, quality: int | None) -> None:
    extra = [(_APP1, _XMP + picture.xmp)] if picture.xmp else []
    if iptc := picture.iptc:
        records = struct.pack(">HI", 0, len(iptc)) + iptc + b"\0" * (len(iptc) % 2)
        extra.append((_APP13, _PHOTOSHOP + _IPTC + records))
    extra += [(_COMMENT, text.encode()) for _, text in picture.texts]
    options: dict[str, Any] = {
        "icc_profile": picture.icc_profile,
        "dpi": picture.dpi or (0, 0),
        "exif": metadata.EXIF_PREFIX + picture.exif if picture.exif else b"",
        "extra": b"".join(_segment(*one) for one in extra),
    }
    image = Image.fromarray(picture.pixels)
    image.save(path, "JPEG", quality=quality or 95, subsampling="4:4:4", **options)


_MOST_BYTES = {
    "icc_profile": 255 * (_LONGEST_SEGMENT - len(_ICC) - 2),
    "exif": _LONGEST_SEGMENT - len(metadata.EXIF_PREFIX),
    "xmp": _LONGEST_SEGMENT - len(_XMP),
    "iptc": _LONGEST_SEGMENT - len(_PHOTOSHOP + _IPTC) - 7,
    "comment": _LONGEST_SEGMENT,
}
_HOLDS = interface.Capacity(side=65_500, alpha=False, metadata=_MOST_BYTES, dpi=(2, 65_535))
_SUFFIXES = (".jpg", ".jpeg", ".jpe", ".jfif", ".mpo")
FORMATS = (interface.Format("JPEG", _SUFFIXES, rb"\xff\xd8\xff", read, _write, _HOLDS),)
