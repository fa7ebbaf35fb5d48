"""What a TIFF's own tags say of its measurements: their resolution and their lookup tables."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import tifffile

from deepcam_jax.formats.calibration import Calibration, spacings
from deepcam_jax.formats.metadata import DPI_FACTORS
from deepcam_jax.formats.picture import Annotation, Picture

_METRIC_UNITS = {3: "cm", 4: "mm", 5: "µm"}


@dataclasses.dataclass(frozen=True)
class Resolution(Annotation):
    """Pixels to the file's own unit, across and down. Another description may name that unit."""

    density: tuple[float, float]
    unit: int
    rest = ""

    def portable(self, picture: Picture) -> Calibration | None:
        """Dots to the inch are a size in print, and no measurement."""
        unit, (across, down) = _METRIC_UNITS.get(self.unit), self.density
        axes = spacings(X=(1 / across, unit), Y=(1 / down, unit))
        return Calibration(axes) if axes else None

    @property
    def name(self) -> str:
        return "" if self.unit in DPI_FACTORS else "the resolution"

    def resampled(self, down: float, across: float) -> Self:
        return type(self)((self.density[0] * across, self.density[1] * down), self.unit)

    def tiff_options(self, picture: Picture) -> dict[str, Any]:
        return {"resolution": self.density, "resolutionunit": self.unit}


def resolution(page: Any, is_turned: bool) -> tuple[Resolution, ...]:
    """The resolution, if known. Programs that do not know write 1 to the inch, or to no unit."""
    density, unit = page.resolution[:: -1 if is_turned else 1], int(page.resolutionunit)
    is_known = density != (1, 1) or unit > 2 or page.is_imagej
    is_sane = all(0 < one < np.inf for one in density) and 1 <= unit <= 5
    return (Resolution(density, unit),) if is_known and is_sane else ()


@dataclasses.dataclass(frozen=True)
class LookupTables(Annotation):
    """The colours in which measurements are shown: one table, or one for each page."""

    tables: Sequence[np.ndarray]
    name = "the lookup table"

    def tiff_options(self, picture: Picture) -> dict[str, Any]:
        image, entries = picture.image, self.tables[0].shape[1]
        is_palette = image.dtype.kind == "u" and entries == 256**image.dtype.itemsize
        pages = image.plane_count * len(image.roles)
        if "S" in image.axes or len(self.tables) not in (1, pages):
            return {"notes": ["its lookup table does not fit the output, and is not kept"]}
        kind = "palette" if is_palette else "minisblack"
        each = [{"colormap": table, "photometric": kind} for table in self.tables]
        return {"each_page": each} if each[1:] else each[0]


def lookup_tables(pages: Sequence[Any], is_described: bool) -> tuple[LookupTables, ...]:
    """The pages' tables, unless they are a true palette, which jumps from colour to colour."""
    first, tables = pages[0], [page.colormap for page in pages]
    if tables[0] is None or tables[0].shape[0] != 3 or first.samplesperpixel > 1:
        return ()
    steps = np.diff(tables[0].astype(int))
    if is_described:
        is_table = np.abs(steps).mean() < 0.03 * max(tables[0].max(), 1) or first.is_ome
        is_table |= first.photometric != tifffile.PHOTOMETRIC.PALETTE
    else:
        is_table = first.bitspersample > 8 and (steps >= 0).all()
    differ = any(one is not None and not np.array_equal(one, tables[0]) for one in tables)
    kept = [tables[0] if one is None else one for one in tables] if differ else tables[:1]
    return (LookupTables(kept),) if is_table else ()
