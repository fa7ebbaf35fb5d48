"""HEIC and AVIF: a frame of video in one container. HEIC's only encoder is under the GPL."""

import io
import re
import struct
import sys
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import Image

from deepcam_jax.errors import require
from deepcam_jax.formats import colors, interface, metadata
from deepcam_jax.formats.picture import Picture

_DEFAULT_QUALITY = 90
_EXTRAS = {"HDR gain map": rb"hdrgainmap|tmap\0", "depth map": rb"hevc:2015:auxid:2|:depth\0"}


def _header(content: bytes, max_pixels: int) -> bytes:
    """The box that describes the pictures, once each size in it is checked."""
    start = content.find(b"meta")
    header = content[start : start + int.from_bytes(content[start - 4 : start])]
    for found in re.finditer(rb"\0\0\0\x14ispe\0{4}(.{8})", header, re.S):
        width, height = struct.unpack(">II", found[1])
        interface.check_size(width, height, max_pixels)
    return header


def _with_metadata(picture: Picture, info: dict[Any, Any], header: bytes) -> Picture:
    """Adds the decoder's EXIF and XMP, the header's colour space, and notes on what is lost."""
    space = None if picture.icc_profile else re.search(rb"colrnclx\0(.)\0(.)", header, re.S)
    chunks = metadata.color_code_points(space[1][0], space[2][0]) if space else {}
    lost = [f"its {name} is not kept" for name, mark in _EXTRAS.items() if re.search(mark, header)]
    picture = picture.replace(exif=info.get("exif"), xmp=info.get("xmp"), color_chunks=chunks)
    return picture.noting(*lost)


def _read_heic(file: BinaryIO, max_pixels: int) -> Picture:
    # The first has no wheel for later Pythons. The second has an encoder, and so is under the GPL.
    heif = require("pi_heif" if sys.version_info < (3, 15) else "pillow_heif", "HEIC", extra=None)
    content = file.read()
    header = _header(content, max_pixels)
    image = heif.open_heif(content, convert_hdr_to_8bit=False)
    interface.check_still(len(image))
    pixels, info = np.array(image), image.info
    pixels = colors.with_straight_alpha(pixels) if image.premultiplied_alpha else pixels
    is_subsampled = info.get("chroma") in (420, 422)
    picture = Picture.of(pixels, icc_profile=info.get("icc_profile"), is_lossy=is_subsampled)
    # libheif has turned it already.
    return metadata.apply_orientation(_with_metadata(picture, info, header), orientation=1)


def _read_avif(file: BinaryIO, max_pixels: int) -> Picture:
    from PIL import AvifImagePlugin

    content = file.read()
    header = _header(content, max_pixels)
    image = AvifImagePlugin.AvifImageFile(io.BytesIO(content))
    interface.check_size(*image.size, max_pixels)
    interface.check_still(image.n_frames)
    coding = int.from_bytes(header.partition(b"av1C")[2][2:3])
    is_deep, is_deeper, is_gray, is_subsampled = (bool(coding >> bit & 1) for bit in (6, 5, 4, 3))
    picture = colors.from_pillow(image)
    if is_deep:  # Pillow gives 8 bits
        white = 4095 if is_deeper else 1023
        pixels = colors.filling_their_type(imagecodecs.avif_decode(content), white)
        picture = Picture.of(pixels, icc_profile=picture.icc_profile)
    picture = picture.replace(is_lossy=is_subsampled and not is_gray)
    picture = _with_metadata(picture, image.info, header)
    return metadata.apply_orientation(picture, image.getexif().get(0x0112) if picture.exif else 1)


def _write_avif(path: Path, picture: Picture, quality: int | None) -> list[str]:
    pixels, blobs = picture.pixels, {field: getattr(picture, field) or b"" for field in _BLOBS}
    if is_deep := pixels.dtype == np.uint16:
        pixels = ((pixels + np.uint32(128)) // 257).astype(np.uint8)
    image, quality = Image.fromarray(pixels), quality or _DEFAULT_QUALITY
    image.save(path, "AVIF", quality=quality, subsampling="4:4:4", speed=8, **blobs)
    return ["AVIF is written with 8 bits a sample; PNG would keep 16"] if is_deep else []


_BLOBS = interface.unlimited("icc_profile", "exif", "xmp")
_HOLDS = interface.Capacity(("uint8", "uint16"), side=16_384, gray=False, metadata=_BLOBS)
_AVIF_BRAND = rb"(?:....){0,8}avi[fs]"
_AVIF_SIGNATURE = rb"....ftyp" + _AVIF_BRAND
_HEIC_SIGNATURE = rb"....ftyp(?!" + _AVIF_BRAND + rb")(?:hei[cxms]|hev[cx]|m[is]f1)"
FORMATS = (
    interface.Format("AVIF", (".avif",), _AVIF_SIGNATURE, _read_avif, _write_avif, _HOLDS),
    interface.Format("HEIC", (".heic", ".heif", ".hif"), _HEIC_SIGNATURE, _read_heic),
)
