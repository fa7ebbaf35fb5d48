"""An array that says what its axes and its channels are."""

import contextlib
import enum
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike

from deepcam_jax.errors import InputError, unknown

MOST_CHANNELS = 256
ALL = slice(None)
_INTEGER_TYPES = ("uint8", "uint16", "uint32", "int8", "int16", "int32")
SAMPLE_TYPES = (*_INTEGER_TYPES, "float16", "float32", "float64")


def sample_type(dtype: DTypeLike | None) -> np.dtype | None:
    """A user's name for a type, checked."""
    with contextlib.suppress(TypeError):
        if dtype is None or np.dtype(dtype).name in SAMPLE_TYPES:
            return None if dtype is None else np.dtype(np.dtype(dtype).name)
    raise unknown("dtype", dtype, SAMPLE_TYPES)


class Role(enum.Enum):
    GRAY, RED, GREEN, BLUE, ALPHA, BAND = range(6)


Roles = tuple[Role, ...]
GRAY, RGB = (Role.GRAY,), (Role.RED, Role.GREEN, Role.BLUE)
_COLORS = {1: GRAY, 2: (*GRAY, Role.ALPHA), 3: RGB, 4: (*RGB, Role.ALPHA)}


def band_roles(count: int) -> Roles:
    return GRAY if count == 1 else (Role.BAND,) * count


def color_roles(count: int, alpha: bool = True) -> Roles:
    """Gray or RGB, perhaps with alpha. Any other number of channels are bands."""
    return _COLORS[count] if count in ((1, 2, 3, 4) if alpha else (1, 3)) else band_roles(count)


class Image(NamedTuple):
    """A stack of planes, each of which is [height, width, channels]."""

    pixels: Any  # a NumPy array, or anything that slices like one
    # A letter for each axis. Y and X are a plane's rows and columns. Its channels are S, the
    # samples of a pixel, or where there is no S, C. All other axes stack planes.
    axes: str
    roles: Roles  # what each channel is; alpha comes last

    @classmethod
    def of(cls, pixels: Any, axes: str | None = None) -> Self:
        """An image whose S holds colours, and whose C holds bands. By default it is YX or YXS."""
        axes = "YXS"[: len(pixels.shape)] if axes is None else str(axes).strip().upper()
        named = axes.replace("Q", "")  # tifffile's letter for any axis that it does not know
        if not (axes.isalpha() and {"X", "Y"} <= set(named) and len(set(named)) == len(named)):
            cure = "give each a letter, with X and Y, as in ZCYX"
            raise InputError(f"{axes!r} cannot be axes; {cure}")
        if len(axes) != len(pixels.shape):
            raise InputError(f"the axes {axes} do not fit the shape {tuple(pixels.shape)}")
        sides = dict(zip(axes, pixels.shape, strict=True))
        roles = color_roles(sides["S"]) if "S" in sides else band_roles(sides.get("C", 1))
        return cls(pixels, axes, roles)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.pixels.dtype.name)  # in the machine's byte order

    @property
    def sides(self) -> dict[str, int]:
        return dict(zip(self.axes, self.pixels.shape, strict=True))

    @property
    def channel_axis(self) -> str:
        return "S" if "S" in self.axes else "C" if "C" in self.axes else ""

    @property
    def size(self) -> tuple[int, int]:
        """(height, width)."""
        return self.pixels.shape[self.axes.index("Y")], self.pixels.shape[self.axes.index("X")]

    @property
    def stack_axes(self) -> str:
        return "".join(axis for axis in self.axes if axis not in f"YX{self.channel_axis}")

    @property
    def stack_shape(self) -> tuple[int, ...]:
        sides = zip(self.axes, self.pixels.shape, strict=True)
        return tuple(side for axis, side in sides if axis not in f"YX{self.channel_axis}")

    @property
    def plane_count(self) -> int:
        return math.prod(self.stack_shape)

    @property
    def nbytes(self) -> int:
        return math.prod(self.pixels.shape) * self.dtype.itemsize

    @property
    def has_alpha(self) -> bool:
        return self.roles[-1] == Role.ALPHA

    @property
    def data_roles(self) -> Roles:
        """The roles of the channels other than alpha."""
        return self.roles[: len(self.roles) - self.has_alpha]

    def key(self, stack: Sequence[Any], rows: Any = ALL, columns: Any = ALL) -> tuple[Any, ...]:
        """An entry for each axis, from one for each that stacks planes. The channels get `ALL`."""
        planar, places = {"Y": rows, "X": columns, self.channel_axis: ALL}, iter(stack)
        return tuple(planar[axis] if axis in planar else next(places) for axis in self.axes)

    def plane(self, index: int = 0, rows: slice = ALL, columns: slice = ALL) -> np.ndarray:
        """A plane as [height, width, channels]. No more is read; of an array it is a view."""
        planar, place = f"YX{self.channel_axis}", np.unravel_index(index, self.stack_shape)
        key = self.key([int(index) for index in place], rows, columns)
        stored = [axis for axis in self.axes if axis in planar]
        return np.atleast_3d(np.asarray(self.pixels[key]).transpose([*map(stored.index, planar)]))

    def planes(self) -> Iterator[np.ndarray]:
        return map(self.plane, range(self.plane_count))

    def with_channels_stacked(self) -> Self:
        """The same pixels, with each entry of C as a gray plane of its own, along an axis "c"."""
        is_stacked = self.channel_axis != "C"
        return self if is_stacked else self._replace(axes=self.axes.replace("C", "c"), roles=GRAY)

    def blank(self, size: tuple[int, int], roles: Roles, dtype: DTypeLike) -> Self:
        """Zeros that take no memory, in the same stack. An S comes and goes with its channels."""
        axes = self.axes
        if len(roles) != len(self.roles):
            new_axis = "" if self.channel_axis else "S"
            axes = axes.replace("S", "") if len(roles) == 1 else axes + new_axis
        sides, stack = {"Y": size[0], "X": size[1]}, iter(self.stack_shape)
        sides[self.channel_axis or "S"] = len(roles)
        shape = [sides[axis] if axis in sides else next(stack) for axis in axes]
        return type(self)(np.broadcast_to(np.zeros((), dtype), shape), axes, roles)
