"""JPEG. Pillow reads the segments and 8-bit pixels, and imagecodecs deeper ones."""

import io
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
from PIL import Image, JpegImagePlugin

from deepcam_jax.formats import colors, interface, metadata
from deepcam_jax.formats.picture import Picture

_APP1, _APP13, _COMMENT, _IPTC_NUMBER = 0xE1, 0xED, 0xFE, 0x404
_XMP, _IPTC = b"http://ns.adobe.com/xap/1.0/\0", b"Photoshop 3.0\0" + metadata.IPTC_RESOURCE
_GAIN_MAP = re.compile(rb"hdrgm:|urn:iso:std:iso:ts:21496|HDRGainMap|hdrgainmap")
_LONGEST_SEGMENT = 65_533


class _AnyDepth(JpegImagePlugin.JpegImageFile):
    """Pillow stops at the header of a frame of over 8 bits, having read all that we need."""

    def _open(self) -> None:
        try:
            super()._open()
        except SyntaxError:
            if self.bits in (0, 8):
                raise
            self._mode = "I;16"
            self.info["icc_profile"] = b"".join(part[14:] for part in sorted(self.icclist))


def _left_behind(content: bytes, info: dict[Any, Any]) -> Iterator[str]:
    if _GAIN_MAP.search(content):
        yield "its HDR gain map is not kept, so the output has the ordinary range of brightness"
    elif "mp" in info:
        yield "the other pictures in its file, such as previews or a second view, are not kept"
    if re.search(rb"MotionPhoto|MicroVideo", content):
        yield "its video clip is not kept"
    if info.get("jfif_unit") == 0 and metadata.is_oblong(info["jfif_density"]):
        yield metadata.OBLONG_NOTE
    if b"http://ns.adobe.com/xmp/extension/\0" in content:
        yield "its extended XMP, which may hold a depth map, is not kept"


def read(file: BinaryIO, max_pixels: int) -> Picture:
    image = _AnyDepth(io.BytesIO(content := file.read()))
    interface.check_size(*image.size, max_pixels)
    if image.bits == 8:
        picture = colors.from_pillow(image)
    elif content.rfind(b"\xff\xd9") < content.rfind(b"\xff\xda"):
        raise EOFError("it has no end marker")  # libjpeg would fill the rest with gray
    else:
        pixels = colors.filling_their_type(imagecodecs.jpeg8_decode(content), 2**image.bits - 1)
        picture = Picture.of(pixels, icc_profile=image.info["icc_profile"] or None)
    picture = picture.replace(
        exif=image.info.get("exif"),
        xmp=image.info.get("xmp"),
        iptc=image.info.get("photoshop", {}).get(_IPTC_NUMBER),
        texts=tuple(("Comment", metadata.as_text(x)) for key, x in image.applist if key == "COM"),
        dpi=image.info["dpi"]
        if image.info.get("jfif_unit") in (1, 2)
        else None,  # or it invents 72
        is_lossy=colors.is_coarse_jpeg(image),
    )
    return metadata.apply_orientation(picture.noting(*_left_behind(content, image.info)))


def _write(path: Path, picture: Picture, quality: int | None) -> None:
    extra = [(_APP1, _XMP + picture.xmp)] if picture.xmp else []
    if iptc := picture.iptc:
        extra += [(_APP13, _IPTC + struct.pack(">HI", 0, len(iptc)) + iptc + bytes(len(iptc) % 2))]
    extra += [(_COMMENT, metadata.as_bytes(text)) for _, text in picture.texts]
    options: dict[str, Any] = {
        "icc_profile": picture.icc_profile,
        "dpi": picture.dpi or (0, 0),
        "exif": metadata.EXIF_PREFIX + picture.exif if picture.exif else b"",
        "extra": b"".join(struct.pack(">BBH", 0xFF, key, len(x) + 2) + x for key, x in extra),
    }
    image = Image.fromarray(picture.pixels)
    image.save(path, "JPEG", quality=quality or 95, subsampling="4:4:4", **options)


_MOST_BYTES = {
    "icc_profile": 255 * (_LONGEST_SEGMENT - 14),
    "exif": _LONGEST_SEGMENT - len(metadata.EXIF_PREFIX),
    "xmp": _LONGEST_SEGMENT - len(_XMP),
    "iptc": _LONGEST_SEGMENT - len(_IPTC) - 7,
    "comment": _LONGEST_SEGMENT,
}
_HOLDS = interface.Capacity(side=65_500, alpha=False, metadata=_MOST_BYTES, dpi=(2, 65_535))
_SUFFIXES = (".jpg", ".jpeg", ".jpe", ".jfif", ".mpo")
_SIGNATURE = rb"\xff\xd8\xff(?!\xf7|\xe8..SPIFF)"  # which would be JPEG-LS
FORMATS = (interface.Format("JPEG", _SUFFIXES, _SIGNATURE, read, _write, _HOLDS),)
