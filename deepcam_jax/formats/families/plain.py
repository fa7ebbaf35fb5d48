"""The formats of 8-bit pictures that Pillow reads and writes whole."""

import functools
import io
import re
import struct
from pathlib import Path
from typing import Any, BinaryIO

from PIL import Image

from deepcam_jax.formats import colors, interface, metadata
from deepcam_jax.formats.interface import Capacity, Format
from deepcam_jax.formats.picture import Picture

_BLOBS = interface.unlimited("icc_profile", "exif", "xmp")
_LOSSY_WEBP = re.compile(rb"VP8 .{7}\x9d\x01\x2a", re.S)


def _read(name: str, file: BinaryIO, max_pixels: int) -> Picture:
    """By the plugin itself, since `Image.open` has a limit of its own on pixels."""
    Image.init()
    image: Any = Image.OPEN[name][0](io.BytesIO(content := file.read()), "")
    interface.check_size(image.width, image.height, max_pixels)
    interface.check_still(getattr(image, "n_frames", 1))
    info = image.info
    picture = colors.from_pillow(image).replace(
        exif=info.get("exif"),
        xmp=info.get("xmp"),
        texts=(("Comment", metadata.as_text(info["comment"])),) if info.get("comment") else (),
        is_lossy=name == "WEBP" and bool(_LOSSY_WEBP.search(content)),
        notes=("only its largest size is kept",) if len(info.get("sizes", ())) > 1 else (),
    )
    return metadata.apply_orientation(picture)


def _read_dds(file: BinaryIO, max_pixels: int) -> Picture:
    """Pillow would give the first surface of any texture, and cut half floats to 8 bits."""
    header = file.read(148).ljust(148, b"\0")
    (levels,), (surfaces,) = (struct.unpack_from("<I", header, at) for at in (28, 112))
    is_extended = header[84:88] == b"DX10"
    coding, _, flags, layers = struct.unpack_from("<4I", header, 128) if is_extended else (0,) * 4
    if surfaces or flags & 4 or layers > 1 or coding in (94, 95, 96):
        raise interface.UnsupportedError("a cube map, volume, array or floating-point texture")
    file.seek(0)
    return _read("DDS", file, max_pixels).noting("its mipmaps are not kept" if levels > 1 else "")


def _write(name: str, path: Path, picture: Picture, quality: int | None) -> None:
    blobs = {field: getattr(picture, field) or b"" for field in _BLOBS}
    # These options are WebP's. Without loss, its quality is the effort that is spent.
    options = {"lossless": quality is None, "quality": quality or 25, "exact": True}
    Image.fromarray(picture.pixels).save(path, name, **options, **blobs)


def _write_gif(path: Path, picture: Picture, quality: int | None) -> list[str]:
    pixels = picture.image.plane()
    image = Image.fromarray(pixels[..., :3] if pixels.shape[2] > 2 else pixels[..., 0])
    if picture.image.has_alpha and pixels[..., -1].min() < 255:
        image = image.convert("RGB").quantize(255)
        image.putpalette(bytes(image.getpalette() or []).ljust(768, b"\0"))
        image.paste(255, mask=Image.fromarray(pixels[..., -1] < 128))
        image.info["transparency"] = 255
    image.save(path, "GIF", comment=b"".join(metadata.as_bytes(x) for _, x in picture.texts))
    return ["GIF holds 256 colours, and no partial transparency"] if pixels.shape[2] > 1 else []


def _format(name: str, signature: bytes, holds: Capacity | None = None, **fields: Any) -> Format:
    read, write = functools.partial(_read, name.upper()), functools.partial(_write, name.upper())
    writing = (write, holds) if holds else ()
    return Format(name, (f".{name.lower()}",), signature, read, *writing)._replace(**fields)


FORMATS = (
    _format("WebP", rb"RIFF....WEBP", Capacity(side=16_383, gray=False, metadata=_BLOBS)),
    _format(
        "GIF", b"GIF8[79]a", Capacity(side=65_535, metadata={"comment": 1e9}), write=_write_gif
    ),
    _format("TGA", b".[\0\1][\1\2\3\x09\x0a\x0b]", Capacity(side=65_535), is_ambiguous=True),
    _format("QOI", b"qoif", Capacity(gray=False)),
    _format("PCX", b"\x0a[\0\2\3\5][\0\1]", is_ambiguous=True),
    _format("ICO", b"\0\0\1\0[^\0]\0", is_ambiguous=True),
    _format("DDS", rb"DDS \x7c\0\0\0", read=_read_dds),
)
