"""What the formats of microscopes all say of a picture: the size of a pixel, and its channels."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

from deepcam_jax.formats.metadata import METRES_AN_INCH
from deepcam_jax.formats.picture import Annotation, Picture

METRES = {"picometer": 1e-12, "angstrom": 1e-10, "nanometer": 1e-9, "micrometer": 1e-6}
METRES |= {"millimeter": 1e-3, "centimeter": 1e-2, "inch": METRES_AN_INCH, "meter": 1.0}
_TIMES = "nanosecond", "microsecond", "millisecond", "second", "minute", "hour", "day"
_SYMBOLS = "pm", "Å", "nm", "µm", "mm", "cm", "in", "m", "ns", "µs", "ms", "s", "min", "h", "d"
SYMBOLS = dict(zip((*METRES, *_TIMES), _SYMBOLS, strict=True))  # OME-Zarr's names, and OME-TIFF's
_SPELLINGS = {symbol: name for name, symbol in SYMBOLS.items()} | {name: name for name in SYMBOLS}
_SPELLINGS |= dict.fromkeys(("micron", "microns", "um", "μm", "\\u00B5m"), "micrometer")
_SPELLINGS |= {"\\u00C5": "angstrom", "sec": "second", "msec": "millisecond", "hr": "hour"}


class Spacing(NamedTuple):
    """Along an axis, the centre of pixel i lies at `start + i · step`."""

    step: float = 1.0
    unit: str | None = None  # as OME-Zarr names it
    start: float = 0.0

    def finer(self, factor: float) -> Self:
        """With this many times the pixels between the same edges."""
        step = self.step / factor
        return self._replace(step=step, start=self.start + (step - self.step) / 2)


def spacings(**axes: tuple[Any, ...]) -> dict[str, Spacing]:
    """From a file's (step, unit) or (step, unit, start) by axis, less those that it left unset."""
    found = {}
    for axis, (step, unit, *start) in axes.items():
        if 0 < abs(float(step or 0)) < math.inf and unit in _SPELLINGS:
            found[axis] = Spacing(abs(float(step)), _SPELLINGS[unit], *map(float, start))
    return found


class Channel(NamedTuple):
    name: str | None = None
    color: str | None = None  # as RRGGBB


@dataclasses.dataclass(frozen=True)
class Calibration(Annotation):
    """Each format of data stores it in its own way."""

    axes: Mapping[str, Spacing] = dataclasses.field(default_factory=dict)
    channels: tuple[Channel, ...] = ()
    title: str | None = None
    home = None

    @property
    def name(self) -> str:
        return "the calibration" if any(one.unit for one in self.axes.values()) else ""

    @classmethod
    def of(cls, picture: Picture) -> Self:
        """That of a picture, with a channel for each along C or with none."""
        found = next((one for one in picture.annotations if isinstance(one, cls)), cls())
        count = dict(zip(picture.image.axes, picture.pixels.shape, strict=True)).get("C", 1)
        return found if len(found.channels) == count else dataclasses.replace(found, channels=())

    def resampled(self, down: float, across: float) -> Self:
        factors = {"Y": down, "X": across}
        axes = {axis: one.finer(factors.get(axis, 1)) for axis, one in self.axes.items()}
        return dataclasses.replace(self, axes=axes)

    def relabelled(self, letters: Mapping[str, str]) -> Self:
        axes = {letters[axis]: one for axis, one in self.axes.items() if axis in letters}
        return dataclasses.replace(self, axes=axes)

    def portable(self, picture: Picture) -> Self:
        return self
