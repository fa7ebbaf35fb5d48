"""An image with what its file said about it, and the formats that can hold one."""

import dataclasses
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

MAX_PIXELS = 300_000_000

SUFFIXES = {
    ".png": "PNG",
    ".jpg": "JPEG",
    ".jpeg": "JPEG",
    ".jpe": "JPEG",
    ".jfif": "JPEG",
    ".webp": "WebP",
    ".tif": "TIFF",
    ".tiff": "TIFF",
    ".bmp": "BMP",
    ".gif": "GIF",
}
_SIGNATURES = {
    "PNG": rb"\x89PNG\r\n\x1a\n",
    "JPEG": rb"\xff\xd8\xff",
    "WebP": rb"RIFF....WEBP",
    "TIFF": rb"II[*+]\0|MM\0[*+]",
    "BMP": rb"BM",
    "GIF": rb"GIF8[79]a",
}
FORMAT_NAMES = ", ".join(_SIGNATURES)


@dataclasses.dataclass(frozen=True, eq=False)
class Picture:
    """Upright pixels: gray or RGB, perhaps with straight alpha, as uint8, uint16 or floats.

    Attributes:
        format: what the file really was, whatever its name.
        dpi: across and down.
        exif: without the tags that enlarging makes stale.
        color_chunks: PNG's own colour chunks, such as gAMA, by name.
        has_bands: every channel is data, of any number, and none is a colour or alpha.
        notes: what reading had to convert, for the user.
    """

    pixels: np.ndarray
    format: str = "PNG"
    icc_profile: bytes | None = None
    dpi: tuple[float, float] | None = None
    exif: bytes | None = None
    color_chunks: Mapping[bytes, bytes] = dataclasses.field(default_factory=dict)
    notes: tuple[str, ...] = ()
    has_bands: bool = False

    def resampled(self, pixels: np.ndarray) -> "Picture":
        """The same picture at another resolution, and so at the same size in print."""
        down, across = np.divide(pixels.shape[:2], self.pixels.shape[:2]).tolist()
        dpi = self.dpi and (self.dpi[0] * across, self.dpi[1] * down)
        return dataclasses.replace(self, pixels=pixels, dpi=dpi)


def sniff_format(path: Path) -> str | None:
    """The format that the file's first bytes announce."""
    with path.open("rb") as file:
        start = file.read(16)
    return next((name for name, mark in _SIGNATURES.items() if re.match(mark, start, re.S)), None)
