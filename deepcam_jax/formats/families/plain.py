"""The formats that hold 8-bit pixels and little else, which imageio reads and writes."""

import functools
import struct
from pathlib import Path
from typing import Any, BinaryIO

from deepcam_jax.formats import interface
from deepcam_jax.formats.picture import Picture

_MODES = {"1": "L", "L": "L", "LA": "LA", "RGB": "RGB"}


def _read(file: BinaryIO, max_pixels: int) -> Picture:
    import imageio.v3 as iio
    from imageio.core.request import InitializationError

    try:
        opened: Any = iio.imopen(file.read(), "r", plugin="pillow")
    except OSError as error:  # imageio wraps what Pillow said
        if isinstance(error.__cause__, InitializationError | None):
            raise ValueError("its header is not valid") from None
        raise error.__cause__ from None
    with opened as image:
        height, width = image.properties(index=0).shape[:2]
        interface.check_size(width, height, max_pixels)
        facts = image.metadata(index=0)
        pixels = image.read(index=0, mode=_MODES.get(facts["mode"], "RGBA"))
    if facts["mode"] == "P" and pixels[..., 3].min() == 255:
        pixels = pixels[..., :3]
    notes = ("only its largest size is kept",) * (len(facts.get("sizes", ())) > 1)
    return Picture.of(pixels, notes=notes)


def _read_dds(file: BinaryIO, max_pixels: int) -> Picture:
    header = file.read(148).ljust(148, b"\0")
    (levels,), (surfaces,) = (struct.unpack_from("<I", header, at) for at in (28, 112))
    is_extended = header[84:88] == b"DX10"
    coding, _, flags, layers = struct.unpack_from("<4I", header, 128) if is_extended else (0,) * 4
    if surfaces or flags & 4 or layers > 1:
        what = "a cube map, volume or array of textures"
        raise interface.UnsupportedError(what, interface.SPLIT_IT)
    if coding in (94, 95, 96):
        raise interface.UnsupportedError("a floating-point texture (BC6H)")
    file.seek(0)
    return _read(file, max_pixels).noting(*["its mipmaps are not kept"] * (levels > 1))


def _write(name: str, path: Path, picture: Picture, quality: int | None) -> None:
    import imageio.v3 as iio

    with path.open("wb") as file:
        iio.imwrite(file, picture.pixels, plugin="pillow", extension=name, is_batch=False)


_write_tga, _write_qoi = functools.partial(_write, ".tga"), functools.partial(_write, ".qoi")
_TGA_HEAD = b".[\0\1][\1\2\3\x09\x0a\x0b]"
_TGA_HOLDS = interface.Capacity(side=65_535)
FORMATS = (
    interface.Format("TGA", (".tga",), _TGA_HEAD, _read, _write_tga, _TGA_HOLDS, is_ambiguous=True),
    interface.Format("QOI", (".qoi",), b"qoif", _read, _write_qoi, interface.Capacity(gray=False)),
    interface.Format("PCX", (".pcx",), b"\x0a[\0\2\3\5][\0\1]", _read, is_ambiguous=True),
    interface.Format("ICO", (".ico",), b"\0\0\1\0[^\0]\0", _read, is_ambiguous=True),
    interface.Format("DDS", (".dds",), rb"DDS \x7c\0\0\0", _read_dds),
)
