"""PNG through libpng, which unlike Pillow keeps 16-bit colour and every kind of transparency."""

import struct
import zlib
from collections.abc import Iterator

import imagecodecs
import numpy as np

from deepcam_jax.formats.picture import Picture

_COLOR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP")
_SIGNATURE_LENGTH, _HEADER_END = 8, 33
_INCHES_A_METRE = 1 / 0.0254


def chunks(content: bytes) -> Iterator[tuple[bytes, memoryview]]:
    position, view = _SIGNATURE_LENGTH, memoryview(content)
    while position + 12 <= len(content):
        length, name = struct.unpack_from(">I4s", content, position)
        yield name, view[position + 8 : position + 8 + length]
        position += length + 12


def color_chunks(content: bytes) -> dict[bytes, bytes]:
    return {name: bytes(body) for name, body in chunks(content) if name in _COLOR_CHUNKS}


def _chunk(name: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))


def encode(picture: Picture) -> bytes:
    extra = dict(picture.color_chunks)
    if picture.icc_profile:
        extra.pop(b"sRGB", None)
        extra[b"iCCP"] = b"ICC profile\0\0" + zlib.compress(picture.icc_profile)
    if picture.dpi:
        densities = (round(dpi * _INCHES_A_METRE) for dpi in picture.dpi)
        extra[b"pHYs"] = struct.pack(">IIB", *densities, 1)
    if picture.exif:
        extra[b"eXIf"] = picture.exif.removeprefix(b"Exif\0\0")
    bare = memoryview(imagecodecs.png_encode(np.ascontiguousarray(picture.pixels), level=3))
    return b"".join([bare[:_HEADER_END], *map(_chunk, extra, extra.values()), bare[_HEADER_END:]])
