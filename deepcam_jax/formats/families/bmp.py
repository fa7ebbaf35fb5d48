"""BMP, through Pillow. Its bit fields are unpacked here, since no library reads them all."""

import io
import struct
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL import BmpImagePlugin, Image

from deepcam_jax.formats import colors, interface, metadata
from deepcam_jax.formats.picture import Picture
from deepcam_jax.images import color

_INFO = 14  # where the second header starts, with a length that tells its version
_OLDEST_INFO, _NEWEST_INFO, _BIT_FIELDS = 12, 124, 3


def _words(content: bytes, width: int, height: int, bits: int) -> np.ndarray:
    start, stride = int.from_bytes(content[10:14], "little"), -(-width * bits // 32) * 32 // bits
    words = np.frombuffer(content, f"<u{bits // 8}", abs(height) * stride, start)
    return words.reshape(-1, stride)[:: -1 if height > 0 else 1, :width].astype(np.uint32)


def _read(file: BinaryIO, max_pixels: int) -> Picture:
    content, profile = file.read(), None
    layout = "<HHxxH" if content[_INFO] == _OLDEST_INFO else "<iixxHIxxxxii"
    width, height, bits, *rest = struct.unpack_from(layout, content, _INFO + 4)
    compression, *density = rest or (0, 0, 0)
    interface.check_size(abs(width), abs(height), max_pixels)
    if bits in (2, 64):
        raise interface.UnsupportedError(f"a BMP of {bits} bits a pixel")
    if content[_INFO] == _NEWEST_INFO and content[_INFO + 56 : _INFO + 60] == b"DEBM":
        start, length = struct.unpack_from("<II", content, _INFO + 112)
        profile = content[_INFO + start :][:length]
    if compression == _BIT_FIELDS and bits in (16, 32):
        masks = struct.unpack_from("<4I" if content[_INFO] >= 56 else "<3I", content, _INFO + 40)
        words = _words(content, width, height, bits)
        masks = masks if masks[3:] and (words & masks[3]).any() else masks[:3]  # an unused alpha
        dtype = np.uint16 if max(mask.bit_count() for mask in masks) > 8 else np.uint8
        fields = [color.from_float((words & mask) / max(mask, 1), dtype) for mask in masks]
        picture = Picture.of(np.dstack(fields), icc_profile=profile)
    else:
        (image := BmpImagePlugin.BmpImageFile(io.BytesIO(content))).info["icc_profile"] = profile
        picture = colors.from_pillow(image)
        if bits == 32 and np.ptp(_words(content, width, height, bits) >> 24):
            picture = picture.noting("its spare byte, which may be meant as alpha, is not kept")
    return picture.replace(dpi=metadata.sane_dpi([x * metadata.METRES_AN_INCH for x in density]))


def _write(path: Path, picture: Picture, quality: int | None) -> None:
    image, file = Image.fromarray(picture.pixels), io.BytesIO()
    if image.has_transparency_data:  # Pillow's header would not declare the alpha channel
        file.write(imagecodecs.bmp_encode(np.asarray(image.convert("RGBA"))))
    else:
        image.save(file, "BMP")
    density = (round(x / metadata.METRES_AN_INCH) for x in picture.dpi or (0, 0))
    struct.pack_into("<ii", file.getbuffer(), _INFO + 24, *density)
    path.write_bytes(file.getbuffer())


_SIGNATURE = rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0"
_HOLDS = interface.Capacity(side=32_767, dpi=metadata.METRIC_DPI_RANGE)
FORMATS = (interface.Format("BMP", (".bmp", ".dib"), _SIGNATURE, _read, _write, _HOLDS),)
