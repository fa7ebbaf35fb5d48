"""HEIC and AVIF: a frame of video in one container. HEIC's only encoder is under the GPL."""

import io
import re
import struct
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL import Image

from deepcam_jax.formats import colors, interface, metadata
from deepcam_jax.formats.picture import Picture

_DEFAULT_QUALITY = 90


def _left_behind(header: bytes) -> list[str]:
    kinds = {"HDR gain map": rb"hdrgainmap|tmap\0", "depth map": rb"hevc:2015:auxid:2|:depth\0"}
    return [f"its {name} is not kept" for name, mark in kinds.items() if re.search(mark, header)]


def _header(content: bytes) -> bytes:
    """The box that describes the pictures."""
    start = content.find(b"meta")
    return content[start : start + int.from_bytes(content[start - 4 : start])]


def _color_chunks(header: bytes) -> dict[bytes, bytes]:
    found = re.search(rb"colrnclx\0(.)\0(.)", header, re.S)
    return metadata.color_code_points(found[1][0], found[2][0]) if found else {}


def _check_sizes(header: bytes, max_pixels: int) -> None:
    for found in re.finditer(rb"\0\0\0\x14ispe\0{4}(.{8})", header, re.S):
        width, height = struct.unpack(">II", found[1])
        interface.check_size(width, height, max_pixels)


def _read_heic(file: BinaryIO, max_pixels: int) -> Picture:
    import pi_heif

    content = file.read()
    _check_sizes(header := _header(content), max_pixels)
    image = pi_heif.open_heif(content, convert_hdr_to_8bit=False)
    interface.check_still(len(image))
    pixels, info = np.array(image), image.info
    picture = Picture.of(
        colors.with_straight_alpha(pixels) if image.premultiplied_alpha else pixels,
        icc_profile=info.get("icc_profile"),
        exif=info.get("exif"),
        xmp=info.get("xmp"),
        color_chunks={} if info.get("icc_profile") else _color_chunks(header),
        is_lossy=info.get("chroma") in (420, 422),
    )
    # libheif has turned it already.
    return metadata.settled(picture.noting(*_left_behind(header)), orientation=1)


def _read_avif(file: BinaryIO, max_pixels: int) -> Picture:
    from PIL import AvifImagePlugin

    content = file.read()
    _check_sizes(header := _header(content), max_pixels)
    image = AvifImagePlugin.AvifImageFile(io.BytesIO(content))
    interface.check_size(*image.size, max_pixels)
    interface.check_still(image.n_frames)
    coding = header.partition(b"av1C")[2][2:3] or b"\0"
    is_deep, is_deeper, is_gray, is_subsampled = (
        bool(coding[0] >> bit & 1) for bit in (6, 5, 4, 3)
    )
    picture = colors.from_pillow(image)
    if is_deep:  # Pillow gives 8 bits
        white = 4095 if is_deeper else 1023
        pixels = colors.filling_their_type(imagecodecs.avif_decode(content), white)
        picture = Picture.of(pixels, icc_profile=picture.icc_profile)
    picture = picture.replace(
        exif=image.info.get("exif"),
        xmp=image.info.get("xmp"),
        color_chunks={} if picture.icc_profile else _color_chunks(header),
        is_lossy=is_subsampled and not is_gray,
    )
    orientation = image.getexif().get(0x0112) if picture.exif else 1
    return metadata.settled(picture.noting(*_left_behind(header)), orientation)


def _write_avif(path: Path, picture: Picture, quality: int | None) -> list[str]:
    pixels, blobs = picture.pixels, {x: getattr(picture, x) or b"" for x in _AVIF_HOLDS.metadata}
    if is_deep := pixels.dtype == np.uint16:
        pixels = ((pixels + np.uint32(128)) // 257).astype(np.uint8)
    Image.fromarray(pixels).save(
        path, "AVIF", quality=quality or _DEFAULT_QUALITY, subsampling="4:4:4", speed=8, **blobs
    )
    return ["AVIF is written with 8 bits a sample; PNG would keep 16"] * is_deep


_AVIF_HOLDS = interface.Capacity(
    ("uint8", "uint16"),
    side=16_384,
    gray=False,
    metadata=interface.unlimited("icc_profile", "exif", "xmp"),
)
_AVIF_BRAND = rb"(?:....){0,8}avi[fs]"
FORMATS = (
    interface.Format(
        "AVIF", (".avif",), rb"....ftyp" + _AVIF_BRAND, _read_avif, _write_avif, _AVIF_HOLDS
    ),
    interface.Format(
        "HEIC",
        (".heic", ".heif", ".hif"),
        rb"....ftyp(?!" + _AVIF_BRAND + rb")(?:hei[cxms]|hev[cx]|m[is]f1)",
        _read_heic,
    ),
)
