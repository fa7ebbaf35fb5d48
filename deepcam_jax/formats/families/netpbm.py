"""PBM, PGM and PPM. They are parsed here, since Pillow cuts 16-bit colour to 8 bits."""

import re
from pathlib import Path
from typing import BinaryIO

import numpy as np

from deepcam_jax.formats import colors, interface
from deepcam_jax.formats.picture import Picture
from deepcam_jax.images import color

_NUMBER = re.compile(rb"(?:\s|#[^\r\n]*+)*+(\d{1,10})")


def _bits(body: bytes, is_text: bool, width: int, height: int) -> np.ndarray:
    """Whether each pixel of a PBM is white. In the file, a one is black."""
    if is_text:
        digits = np.frombuffer(re.sub(rb"#.*|[^01]", b"", body), np.uint8, width * height)
        return digits == ord("0")
    rows = np.frombuffer(body, np.uint8, height * -(-width // 8)).reshape(height, -1)
    return np.unpackbits(rows, axis=1, count=width) == 0


def _read(file: BinaryIO, max_pixels: int) -> Picture:
    content, header, position = file.read(), list[int](), 2
    is_binary, kind = divmod(content[1] - ord("1"), 3)  # bits, gray or colour
    while len(header) < (3 if kind else 2):
        if not (found := _NUMBER.match(content, position)):
            raise ValueError("its header lacks a number")
        header, position = [*header, int(found[1])], found.end()
    (width, height, white), body = [*header, 1][:3], content[position + 1 :]
    interface.check_size(width, height, max_pixels)
    if not 0 < white < 65536:
        raise ValueError(f"its white is {white}")
    shape = (height, width, 3) if kind == 2 else (height, width)
    if kind == 0:
        samples = _bits(body, not is_binary, width, height)
    elif is_binary:
        samples = np.frombuffer(body, ">u2" if white > 255 else "u1", np.prod(shape))
    else:
        samples = np.array(re.sub(rb"#.*", b"", body).split()[: np.prod(shape)], np.uint16)
    if is_binary and kind and re.match(rb"\s*P[1-6]\s", body[samples.nbytes :]):
        raise interface.UnsupportedError("it holds several pictures", interface.SPLIT_IT)
    return Picture.of(colors.filling_their_type(samples.reshape(shape), white))


def _write(path: Path, picture: Picture, quality: int | None) -> None:
    pixels, (height, width) = picture.pixels, picture.image.size
    header = f"P{5 if pixels.ndim == 2 else 6}\n{width} {height}\n{color.white_of(pixels.dtype)}\n"
    path.write_bytes(header.encode() + pixels.astype(pixels.dtype.newbyteorder(">")).tobytes())


_HOLDS = interface.Capacity(("uint8", "uint16"), alpha=False)
_SIGNATURE = rb"P[1-6]\s(?:\s|#[^\r\n]*+)*+(?:\d+\s|$)"
FORMATS = (
    interface.Format("Netpbm", (".ppm", ".pgm", ".pnm"), _SIGNATURE, _read, _write, _HOLDS),
    interface.Format("PBM", (".pbm",), rb"P[14]\s", _read, is_ambiguous=True),
)
