"""An image, with what its file said about it."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from deepcam_jax.errors import InputError
from deepcam_jax.formats.calibration import Calibration, Channel
from deepcam_jax.images import holes
from deepcam_jax.images.image import ALL, Image, Roles


class Native(NamedTuple):
    """Metadata that only its own format can store. That format's writer brings it up to date."""

    format: str
    names: Sequence[str]  # what an output in another format would lack
    content: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Picture:
    """An upright image, whose alpha is straight, and its metadata."""

    image: Image
    format: str = "PNG"  # what the file really was, whatever its name
    icc_profile: bytes | None = None
    dpi: tuple[float, float] | None = None  # across and down
    exif: bytes | None = None  # a TIFF directory; it and `xmp` lack what enlarging makes stale
    color_chunks: Mapping[bytes, bytes] = dataclasses.field(default_factory=dict)  # as PNG's gAMA
    notes: tuple[str, ...] = ()  # what reading had to convert or leave out, for the user
    shown_as: Roles | None = None  # the colours in which the file shows its bands, if any
    xmp: bytes | None = None
    iptc: bytes | None = None  # the IIM records
    texts: tuple[tuple[str, str], ...] = ()  # by keyword; that of a JPEG or a GIF is "Comment"
    calibration: Calibration = dataclasses.field(default_factory=Calibration)
    native: Native | None = None
    zoom: tuple[float, float] = (1, 1)  # down and across, since `native` was read
    dialect: str | None = None  # to write: "OME" for a TIFF, or a version of OME-Zarr
    no_data: float | None = None  # the stored value of pixels that hold no measurement
    is_lossy: bool = False  # the file says that compression has removed detail
    other_series: tuple[Self, ...] = ()  # the pictures that follow this one in its file

    @classmethod
    def of(cls, pixels: np.ndarray, **metadata: Any) -> Self:
        """From gray or RGB pixels, perhaps with alpha, whose channels come last."""
        return cls(Image.of(pixels), **metadata)

    @property
    def pixels(self) -> Any:
        return self.image.pixels

    @property
    def series(self) -> tuple[Self, ...]:
        return self, *self.other_series

    @property
    def channels(self) -> tuple[Channel, ...]:
        """The name and the colour of each entry along C, or none if they are not known."""
        channels = self.calibration.channels
        return channels if len(channels) == self.image.sides.get("C", 1) else ()

    @staticmethod
    def joined(series: Iterable["Picture"], *notes: str) -> "Picture":
        """The pictures of one file, as the first with the others behind it."""
        first, *others = series
        return first.replace(other_series=tuple(others)).noting(*notes)

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def noting(self, *notes: str) -> Self:
        return self.replace(notes=(*self.notes, *filter(None, notes)))

    def filled_plane(self, index: int = 0, rows: slice = ALL, columns: slice = ALL) -> np.ndarray:
        """One plane, with any holes filled from their neighbours."""
        plane = self.image.plane(index, rows, columns)
        return holes.filled(plane, holes.find(plane, self.no_data, self.image.roles))

    def with_axes(self, axes: str | None) -> Self:
        """The picture with the axes that the user gave, if any."""
        if axes is not None:
            image, old = Image.of(self.pixels, axes), self.image.axes
            if [*map(image.axes.find, "YX")] == [*map(old.find, "YX")]:
                return self.replace(image=image)
            calibration = self.calibration.relabelled(dict(zip(old, image.axes, strict=True)))
            lost = ", and ".join(self.native.names if self.native else ())
            picture = self.replace(image=image, calibration=calibration, native=None)
            return picture.noting(lost and f"with other rows and columns, it lacks {lost}")
        shape = tuple(self.pixels.shape)
        if self.image.axes[-3:] in ("QYX", "IYX") and 4 * shape[-1] <= min(32, *shape[-3:-1]):
            cause = f"its shape is {shape}, so its last axis may hold channels and not columns"
            raise InputError(f"{cause}; say which with --axes, such as YXC or ZYX")
        return self

    def labelled_as(self, original: Self) -> Self:
        """With the axes and the roles that its original's file gave, where those are still true."""
        ours, theirs = self.image, original.image
        if [ours.axes.find(x) for x in "YX"] != [theirs.axes.find(x) for x in "YX"]:
            return self
        if len(ours.axes) != len(theirs.axes):  # it has gained or lost its colours
            axes = theirs.axes.removesuffix("S") + "S" * (len(ours.axes) > len(theirs.axes))
            fits = len(axes) == len(ours.axes)
            return self.replace(image=ours._replace(axes=axes)) if fits else self
        pairs = zip(theirs.axes, ours.pixels.shape, theirs.pixels.shape, strict=True)
        if any(new != old and axis not in "YX" for axis, new, old in pairs):
            return self
        axes = "".join(x if y in "QI" else y for x, y in zip(ours.axes, theirs.axes, strict=True))
        is_own = axes == theirs.axes
        return self.replace(image=theirs._replace(pixels=ours.pixels)) if is_own else self

    def resampled(self, image: Image) -> Self:
        """The same scene as another image, and so at the same size in print or on a map."""
        down, across = np.divide(image.size, self.image.size).tolist()
        is_alike = len(image.roles) == len(self.image.roles)
        return self.replace(
            image=image,
            dpi=self.dpi and (self.dpi[0] * across, self.dpi[1] * down),
            calibration=self.calibration.resampled(down, across),
            zoom=(self.zoom[0] * down, self.zoom[1] * across),
            icc_profile=self.icc_profile if is_alike else None,
            shown_as=self.shown_as if is_alike else None,
        )
