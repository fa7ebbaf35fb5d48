"""The calibration of an image: the size of a pixel along each axis, and its channels."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

_PREFIXES = {"kilo": "k", "hecto": "h", "": "", "deci": "d", "centi": "c", "milli": "m"}
_PREFIXES |= {"micro": "µ", "nano": "n", "pico": "p", "femto": "f"}
_POWERS = (3, 2, 0, -1, -2, -3, -6, -9, -12, -15)
METRES = {f"{name}meter": 10.0**power for name, power in zip(_PREFIXES, _POWERS, strict=True)}
METRES |= {"angstrom": 1e-10, "inch": 0.0254}
# OME-Zarr's name for each unit, and OME-TIFF's.
SYMBOLS = {
    name + x: symbol + x[0] for name, symbol in _PREFIXES.items() for x in ("meter", "second")
}
SYMBOLS |= {"angstrom": "Å", "inch": "in", "minute": "min", "hour": "h", "day": "d"}
_SPELLINGS = {symbol: name for name, symbol in SYMBOLS.items()}
_SPELLINGS |= dict.fromkeys(("micron", "microns", "um", "μm", "\\u00B5m"), "micrometer")
_SPELLINGS |= {"\\u00C5": "angstrom", "sec": "second", "msec": "millisecond", "hr": "hour"}
_SPELLINGS |= {x: name for name in SYMBOLS for x in (name, name + "s", name.replace("ter", "tre"))}


class Spacing(NamedTuple):
    """Along an axis, the centre of pixel i lies at `start + i · step`."""

    step: float = 1.0
    unit: str | None = None  # as OME-Zarr names it
    start: float = 0.0

    def finer(self, factor: float) -> Self:
        """With this many times the pixels between the same edges."""
        step = self.step / factor
        return self._replace(step=step, start=self.start + (step - self.step) / 2)


def unit_name(spelling: str | None) -> str | None:
    """OME-Zarr's name for a unit, however a file spells it; or None if it is no known unit."""
    return _SPELLINGS.get(str(spelling))


def spacings(**axes: tuple[Any, ...]) -> dict[str, Spacing]:
    """From a file's (step, unit) or (step, unit, start) by axis, less those that it left unset."""
    return {
        axis: Spacing(abs(float(step)), unit_name(unit), *filter(math.isfinite, map(float, start)))
        for axis, (step, unit, *start) in axes.items()
        if 0 < abs(float(step or 0)) < math.inf and unit_name(unit)
    }


class Channel(NamedTuple):
    name: str | None = None
    color: str | None = None  # as RRGGBB


class Calibration(NamedTuple):
    """What every format of microscope data can store, each in its own way."""

    axes: Mapping[str, Spacing] = {}
    channels: tuple[Channel, ...] = ()
    title: str | None = None

    @property
    def has_units(self) -> bool:
        return any(spacing.unit for spacing in self.axes.values())

    def resampled(self, down: float, across: float) -> Self:
        factors = {"Y": down, "X": across}
        return self._replace(axes={k: x.finer(factors.get(k, 1)) for k, x in self.axes.items()})

    def relabelled(self, letters: Mapping[str, str]) -> Self:
        return self._replace(axes={letters.get(axis, axis): x for axis, x in self.axes.items()})
