"""PNG through libpng, which unlike Pillow keeps 16-bit colour and every kind of transparency."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np

from deepcam_jax.formats import interface, metadata
from deepcam_jax.formats.picture import Picture

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_HEADER_END = 33
_PIXEL_CHUNKS = (b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND")
_COLOR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP")
_XMP_KEY = "XML:com.adobe.xmp"
_RAW_PROFILE = "Raw profile type "  # ImageMagick's way to store other metadata, as hexadecimal
_RAW_FIELDS = {"exif": "exif", "APP1": "exif", "xmp": "xmp", "iptc": "iptc"}


def _chunks(content: bytes) -> Iterator[tuple[bytes, memoryview]]:
    """Each name with the whole of its chunk."""
    position, view, name = len(_SIGNATURE), memoryview(content), b""
    while position + 12 <= len(content) and name != b"IEND":
        length, name = struct.unpack_from(">I4s", content, position)
        yield name, view[position : position + length + 12]
        position += length + 12


def _inflated(packed: bytes, used: int) -> bytes:
    """The unpacked bytes, within the limit. `used` is the size of the metadata so far."""
    content = zlib.decompressobj().decompress(packed, interface.MAX_METADATA_BYTES - used + 1)
    interface.check_metadata(used + len(content))
    return content


def _keyed_content(name: bytes, body: bytes, used: int) -> tuple[str, bytes]:
    """The keyword and the unpacked content of a text chunk or a profile."""
    key, _, rest = body.partition(b"\0")
    if name == b"iTXt":
        is_packed, rest = rest[0], rest[2:].split(b"\0", 2)[2]
    else:
        is_packed, rest = name != b"tEXt", rest[name != b"tEXt" :]
    return key.decode("latin-1"), _inflated(rest, used) if is_packed else rest


def _with_text(picture: Picture, key: str, text: bytes) -> Picture | None:
    """The picture with the EXIF, XMP or IPTC that a text holds, or None if it is only text."""
    if key == _XMP_KEY:
        return picture.replace(xmp=text)
    field = key.startswith(_RAW_PROFILE) and _RAW_FIELDS.get(key.removeprefix(_RAW_PROFILE))
    blob = bytes.fromhex(text.split(b"\n", 3)[3].decode()) if field else b""  # after two lines
    if field == "iptc":
        blob = metadata.iptc_among(blob) or blob
    is_wrapped = blob.startswith((b"8BIM", b"Photoshop", b"http"))
    return picture.replace(**{field: blob}) if field and not is_wrapped else None


def _with_metadata(picture: Picture, chunks: list[tuple[bytes, memoryview]]) -> Picture:
    texts, used = [], 0
    for name, whole in chunks:
        body = bytes(whole[8:-4])
        try:
            if name in (b"tEXt", b"zTXt", b"iTXt", b"iCCP"):
                key, body = _keyed_content(name, body, used)
                if name == b"iCCP":
                    picture = picture.replace(icc_profile=body)
                elif (changed := _with_text(picture, key, body)) is not None:
                    picture = changed
                else:
                    texts.append((key, metadata.as_text(body)))
            elif name == b"eXIf":
                picture = picture.replace(exif=body)
            elif name == b"pHYs" and body[8] == 1:
                dpi = np.multiply(struct.unpack(">II", body[:8]), metadata.METRES_AN_INCH)
                picture = picture.replace(dpi=tuple(dpi))
            elif name == b"pHYs" and metadata.is_oblong(struct.unpack(">II", body[:8])):
                picture = picture.noting(metadata.OBLONG_NOTE)
            elif name in _COLOR_CHUNKS:
                picture = picture.replace(color_chunks={**picture.color_chunks, name: body})
        except interface.UnsupportedError:
            raise
        except (zlib.error, IndexError, ValueError):
            picture = picture.noting(f"its {name.decode()} chunk is damaged, and is left out")
        interface.check_metadata(used := used + len(body))
    return metadata.apply_orientation(picture.replace(texts=tuple(texts)))


def _read(file: BinaryIO, max_pixels: int) -> Picture:
    content = file.read()
    chunks = list(_chunks(content))
    if chunks and chunks[0][0] == b"CgBI":
        raise interface.UnsupportedError("Apple's CgBI variant of PNG")
    width, height = struct.unpack_from(">II", content, 16)
    interface.check_size(width, height, max_pixels)
    if max(width, height) > _HOLDS.side:
        raise interface.UnsupportedError("a side of over a million pixels", "convert it to TIFF")
    if (animation := dict(chunks).get(b"acTL")) is not None:
        interface.check_still(int.from_bytes(animation[8:12]))
    bare = b"".join([_SIGNATURE, *(whole for name, whole in chunks if name in _PIXEL_CHUNKS)])
    picture = Picture.of(imagecodecs.png_decode(bare))
    return _with_metadata(picture, [chunk for chunk in chunks if chunk[0] not in _PIXEL_CHUNKS])


def _chunk(name: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))


def _text_chunk(key: str, text: bytes) -> bytes:
    """An iTXt only for UTF-8 beyond ASCII, since some programs read no other kind than tEXt."""
    is_unicode = not text.isascii() and text.decode(errors="ignore").encode() == text
    if not (is_unicode or key == _XMP_KEY or b"\0" in text):
        return _chunk(b"tEXt", key.encode("latin-1") + b"\0" + text)
    return _chunk(b"iTXt", key.encode("latin-1") + b"\0" * 5 + text)


def _write(path: Path, picture: Picture, quality: int | None) -> None:
    extra = dict(picture.color_chunks)
    if picture.icc_profile:
        extra.pop(b"sRGB", None)
        extra[b"iCCP"] = b"ICC profile\0\0" + zlib.compress(picture.icc_profile)
    if picture.dpi:
        density = (round(x / metadata.METRES_AN_INCH) for x in picture.dpi)
        extra[b"pHYs"] = struct.pack(">IIB", *density, 1)
    if picture.exif:
        extra[b"eXIf"] = picture.exif
    texts = [(key, metadata.as_bytes(text)) for key, text in picture.texts]
    if picture.xmp:
        texts.append((_XMP_KEY, picture.xmp))
    if iptc := picture.iptc:
        texts.append((_RAW_PROFILE + "iptc", f"\niptc\n{len(iptc):8}\n{iptc.hex()}\n".encode()))
    bare = memoryview(imagecodecs.png_encode(np.ascontiguousarray(picture.pixels), level=3))
    chunks = [*map(_chunk, extra, extra.values()), *(_text_chunk(*text) for text in texts)]
    with path.open("wb") as file:
        file.writelines([bare[:_HEADER_END], *chunks, bare[_HEADER_END:]])


_TYPES = ("uint8", "uint16")
_FIELDS = interface.unlimited("icc_profile", "exif", "xmp", "iptc", "texts", "color_chunks")
_HOLDS = interface.Capacity(_TYPES, side=1_000_000, metadata=_FIELDS, dpi=metadata.METRIC_DPI_RANGE)
FORMATS = (interface.Format("PNG", (".png", ".apng"), _SIGNATURE, _read, _write, _HOLDS),)
