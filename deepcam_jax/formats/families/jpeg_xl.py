"""JPEG XL. imagecodecs gives the pixels alone, so the header's first fields are read here."""

import io
import struct
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import imagecodecs

from deepcam_jax.formats import colors, interface, metadata
from deepcam_jax.formats.families import jpeg
from deepcam_jax.formats.picture import Picture

_CODESTREAM, _CONTAINER = b"\xff\x0a", b"\0\0\0\x0cJXL \r\n\x87\n"
_RATIOS = ((1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))
_Choices = tuple[tuple[int, int], ...]  # four (bits, offset), of which two bits choose one
_SIDE: _Choices = ((9, 1), (13, 1), (18, 1), (30, 1))
_ENUM: _Choices = ((0, 0), (0, 1), (4, 2), (6, 18))
_ALPHA = 0


class _Bits:
    """The fields of ISO/IEC 18181-1, least significant bit first."""

    def __init__(self, content: bytes) -> None:
        self._rest = int.from_bytes(content[:4096], "little")

    def take(self, count: int = 1) -> int:
        self._rest, value = divmod(self._rest, 1 << count)
        return value

    def number(self, choices: _Choices) -> int:
        count, offset = choices[self.take(2)]
        return self.take(count) + offset

    def size(self, eighths: _Choices | None = None, sides: _Choices = _SIDE) -> tuple[int, int]:
        in_eighths = self.take()

        def side() -> int:
            if not in_eighths:
                return self.number(sides)
            return 8 * (self.number(eighths) if eighths else self.take(5) + 1)

        height, ratio = side(), self.take(3)
        return height * _RATIOS[ratio - 1][0] // _RATIOS[ratio - 1][1] if ratio else side(), height

    def depth(self) -> int:
        if not self.take():
            return self.number(((0, 8), (0, 10), (0, 12), (6, 1)))
        bits, _ = self.number(((0, 32), (0, 16), (0, 24), (6, 1))), self.take(4)
        return bits


class _Header(NamedTuple):
    """`color_chunks` is None for a colour space that is an ICC profile, or has no standard name."""

    bits: int
    is_premultiplied: bool
    color_chunks: dict[bytes, bytes] | None


def _alpha_is_premultiplied(bits: _Bits) -> bool:
    count = bits.number(((0, 0), (0, 1), (4, 2), (12, 1)))
    if count == 0 or (count == 1 and bits.take()):
        return False
    if count > 1 or bits.number(_ENUM) != _ALPHA:
        raise interface.UnsupportedError("a JPEG XL with extra channels other than one of alpha")
    bits.depth()
    bits.number(((0, 0), (0, 3), (0, 4), (3, 1)))
    bits.take(8 * bits.number(((0, 0), (4, 0), (5, 16), (10, 48))))
    return bool(bits.take())


def _color_chunks(bits: _Bits) -> dict[bytes, bytes] | None:
    if bits.take():
        return {}
    has_profile, space = bits.take(), bits.number(_ENUM)
    if has_profile or space > 1 or bits.number(_ENUM) != 1:  # gray or RGB, with a white of D65
        return None
    primaries = 1 if space else bits.number(_ENUM)
    if primaries == 2:
        return None
    if bits.take():
        return {b"gAMA": struct.pack(">I", round(bits.take(24) / 100))} if primaries == 1 else None
    return metadata.color_code_points(12 if primaries == 11 else primaries, bits.number(_ENUM))


def _header(codestream: bytes, max_pixels: int) -> _Header:
    if not codestream.startswith(_CODESTREAM):
        raise EOFError("it has no codestream")
    bits = _Bits(codestream[2:])
    interface.check_size(*bits.size(), max_pixels)
    if bits.take():
        return _Header(8, False, {})
    if bits.take():
        bits.take(3)  # the orientation, which the decoder undoes
        if bits.take():
            bits.size()
        if bits.take():
            bits.size(((0, 16), (0, 32), (5, 1), (9, 33)), ((6, 1), (8, 65), (10, 321), (12, 1345)))
        if bits.take():
            what = "it is an animation, and all frames but one would be lost"
            raise interface.UnsupportedError(what, interface.SPLIT_IT)
    depth, _ = bits.depth(), bits.take()
    is_premultiplied, _ = _alpha_is_premultiplied(bits), bits.take()
    return _Header(depth, is_premultiplied, _color_chunks(bits))


def _boxes(content: bytes) -> Iterator[tuple[bytes, bytes]]:
    position = 0
    while content.startswith(_CONTAINER) and position + 8 <= len(content):
        length, name = struct.unpack_from(">I4s", content, position)
        start = position + (16 if length == 1 else 8)
        length = int.from_bytes(content[position + 8 : start]) if length == 1 else length
        position = position + length if length >= 8 else len(content)
        body = content[start:position]
        if name == b"brob" and body[:4] in (b"Exif", b"xml "):
            name, body = body[:4], bytes(imagecodecs.brotli_decode(body[4:], out=2**24))
        yield name, body


def _read(file: BinaryIO, max_pixels: int) -> Picture:
    content, boxes = file.read(), dict[bytes, bytes]()
    for name, body in _boxes(content):
        boxes.setdefault(name, body)
    header = _header(boxes.get(b"jxlc") or boxes.get(b"jxlp", b"")[4:] or content, max_pixels)
    if b"jbrd" in boxes:  # a JPEG repacked, which can be had back with all its metadata
        original = imagecodecs.jpegxl_decode_jpeg(content, numthreads=1)
        return jpeg.read(io.BytesIO(original), max_pixels)
    pixels = imagecodecs.jpegxl_decode(content, index=0)
    if pixels.dtype.kind == "u":
        pixels = colors.filling_their_type(pixels, 2 ** min(header.bits, 16) - 1)
    pixels = colors.with_straight_alpha(pixels) if header.is_premultiplied else pixels
    picture = Picture.of(pixels, xmp=boxes.get(b"xml "), color_chunks=header.color_chunks or {})
    exif = boxes.get(b"Exif", b"")
    picture = picture.replace(exif=exif[4 + int.from_bytes(exif[:4]) :])
    if header.color_chunks is None:
        picture = picture.noting("its colour profile cannot be read, so colours may look different")
    if b"jhgm" in boxes:
        picture = picture.noting("its HDR gain map is not kept")
    return metadata.apply_orientation(picture, orientation=1)


FORMATS = (interface.Format("JPEG XL", (".jxl",), _CODESTREAM + b"|" + _CONTAINER, _read),)
