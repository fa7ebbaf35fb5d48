"""WebP. It is written without loss unless a quality is given."""

import io
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from PIL import Image, WebPImagePlugin

from deepcam_jax.formats import colors, interface, metadata
from deepcam_jax.formats.picture import Picture


def _chunk_names(content: bytes) -> Iterator[bytes]:
    position = 12
    while position + 8 <= len(content):
        name, length = struct.unpack_from("<4sI", content, position)
        yield name
        position += 8 + length + length % 2


def _canvas(content: bytes) -> tuple[int, int]:
    """The width and the height, since the decoder makes room for them as it opens the file."""
    if content[12:16] == b"VP8X":
        width, height = (int.from_bytes(content[at : at + 3], "little") for at in (24, 27))
        return width + 1, height + 1
    if content[12:16] == b"VP8L":
        bits = int.from_bytes(content[21:25], "little")
        return (bits & 0x3FFF) + 1, (bits >> 14 & 0x3FFF) + 1
    width, height = struct.unpack_from("<HH", content, 26)
    return width & 0x3FFF, height & 0x3FFF


def _read(file: BinaryIO, max_pixels: int) -> Picture:
    content = file.read()
    interface.check_size(*_canvas(content), max_pixels)
    image = WebPImagePlugin.WebPImageFile(io.BytesIO(content))
    interface.check_still(image.n_frames)
    picture = colors.from_pillow(image).replace(is_lossy=b"VP8 " in _chunk_names(content))
    return metadata.settled(picture.replace(exif=image.info.get("exif"), xmp=image.info.get("xmp")))


def _write(path: Path, picture: Picture, quality: int | None) -> None:
    image = Image.fromarray(picture.pixels)
    blobs = {field: getattr(picture, field) or b"" for field in _BLOBS}
    # Without loss, the quality is the effort that is spent.
    image.save(path, "WebP", lossless=quality is None, quality=quality or 25, exact=True, **blobs)


_BLOBS = interface.unlimited("icc_profile", "exif", "xmp")
_HOLDS = interface.Capacity(side=16_383, gray=False, metadata=_BLOBS)
FORMATS = (interface.Format("WebP", (".webp",), rb"RIFF....WEBP", _read, _write, _HOLDS),)
