"""An image, with what its file said about it."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Protocol, Self

import numpy as np


class Annotation(Protocol):
    """Something that only TIFF can say of a picture, such as where it lies on a map."""

    @property
    def name(self) -> str: ...

    def resampled(self, down: float, across: float) -> Self:
        """For the same scene with this many times the rows and the columns."""

    def tiff_options(self, picture: "Picture") -> dict[str, Any]:
        """The arguments of `tifffile.imwrite` that store it."""


@dataclasses.dataclass(frozen=True, eq=False)
class Picture:
    """Upright pixels: gray or RGB, perhaps with straight alpha, or else bands of data.

    Attributes:
        pixels: [height, width], [height, width, channels] or [slices, height, width, channels].
        format: what the file really was, whatever its name.
        dpi: across and down.
        exif: as a TIFF directory. It and `xmp` lack the tags that enlarging makes stale.
        color_chunks: PNG's own colour chunks, such as gAMA, by name.
        notes: what reading had to convert or leave out, for the user.
        has_bands: every channel is data, of any number, and none is alpha.
        iptc: the IIM records.
        texts: (keyword, text) pairs. A JPEG's or a GIF's comment has the keyword "Comment".
        no_data: the stored value of pixels that hold no measurement, as NaN also says.
        is_lossy: the file says that compression has removed detail.
    """

    pixels: np.ndarray
    format: str = "PNG"
    icc_profile: bytes | None = None
    dpi: tuple[float, float] | None = None
    exif: bytes | None = None
    color_chunks: Mapping[bytes, bytes] = dataclasses.field(default_factory=dict)
    notes: tuple[str, ...] = ()
    has_bands: bool = False
    xmp: bytes | None = None
    iptc: bytes | None = None
    texts: tuple[tuple[str, str], ...] = ()
    annotations: tuple[Annotation, ...] = ()
    no_data: float | None = None
    is_lossy: bool = False

    @property
    def slices(self) -> np.ndarray:
        """The pixels as [slices, height, width, channels]."""
        return self.pixels if self.pixels.ndim == 4 else np.atleast_3d(self.pixels)[None]

    @property
    def size(self) -> tuple[int, int]:
        """(height, width)."""
        return self.slices.shape[1], self.slices.shape[2]

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def noting(self, *notes: str) -> Self:
        return self.replace(notes=(*self.notes, *notes))

    def with_slices(self, slices: np.ndarray) -> Self:
        """With [slices, height, width, channels] as its pixels, less the axes that it can spare."""
        if len(slices) > 1:
            return self.replace(pixels=slices)
        return self.replace(pixels=slices[0, ..., 0] if slices.shape[3] == 1 else slices[0])

    def resampled(self, slices: np.ndarray) -> Self:
        """The same picture at another resolution, and so at the same size in print or on a map."""
        down, across = np.divide(slices.shape[1:3], self.size).tolist()
        return self.with_slices(slices).replace(
            dpi=self.dpi and (self.dpi[0] * across, self.dpi[1] * down),
            annotations=tuple(one.resampled(down, across) for one in self.annotations),
        )
