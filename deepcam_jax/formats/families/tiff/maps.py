"""GeoTIFF: where the pixels lie on a map, and which of them hold no data."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from deepcam_jax.formats.picture import Annotation, Picture

_SCALE, _TIEPOINTS, _MATRIX, _KEYS, _BANDS, _NO_DATA = 33550, 33922, 34264, 34735, 42112, 42113
_DOUBLES, _TEXTS = 34736, 34737  # the values that the keys point to
_TYPES = {_SCALE: "d", _TIEPOINTS: "d", _MATRIX: "d", _KEYS: "H", _DOUBLES: "d", _TEXTS: "s"}
_TYPES |= {_BANDS: "s"}  # GDAL's own
TAGS = (*_TYPES, _NO_DATA)
_RASTER_TYPE, _PIXEL_IS_POINT = 1025, 2


@dataclasses.dataclass(frozen=True)
class MapPosition(Annotation):
    """The values of GeoTIFF's tags, and of GDAL's for the bands' names and units."""

    tags: Mapping[int, Any]
    name = "the map position"

    def resampled(self, down: float, across: float) -> Self:
        tags, factors = dict(self.tags), np.array([across, down])
        keys = np.reshape(tags.get(_KEYS, ()), (-1, 4))[1:].tolist()
        # Old coordinates are new ones over the factors, plus this. A point is a pixel's centre.
        shift = (0.5 / factors - 0.5) * ([_RASTER_TYPE, 0, 1, _PIXEL_IS_POINT] in keys)
        if _TIEPOINTS in tags:
            points = np.reshape(tags[_TIEPOINTS], (-1, 6)).astype(float)
            if _SCALE in tags:  # moved on the map, since many readers expect a tie at (0, 0)
                points[:, 3:5] += shift * tags[_SCALE][:2] * [1, -1]
            else:
                points[:, :2] -= shift
            points[:, :2] *= factors
            tags[_TIEPOINTS] = points
        if _SCALE in tags:
            tags[_SCALE] = np.array([*(tags[_SCALE][:2] / factors), *tags[_SCALE][2:]])
        if _MATRIX in tags:
            to_old = np.diag([*(1 / factors), 1, 1])
            to_old[:2, 3] = shift
            tags[_MATRIX] = np.reshape(tags[_MATRIX], (4, 4)) @ to_old
        if _BANDS in tags:
            tags[_BANDS] = re.sub(r'\s?<Item name="STATISTICS_[^<]*</Item>', "", tags[_BANDS])
        return dataclasses.replace(self, tags=tags)

    def tiff_options(self, picture: Picture) -> dict[str, Any]:
        def entry(code: int, value: Any) -> tuple[Any, ...]:
            stored = value.encode() if _TYPES[code] == "s" else np.ravel(value).tolist()
            return code, _TYPES[code], len(stored), stored, True

        return {"extratags": list(map(entry, self.tags, self.tags.values()))}


def annotations(page: Any) -> tuple[MapPosition, ...]:
    def value(code: int) -> Any:
        stored = page.tags[code].value
        return str(stored) if _TYPES[code] == "s" else np.ravel(stored).astype(_TYPES[code])

    position = MapPosition({code: value(code) for code in _TYPES if code in page.tags})
    position.resampled(1, 1)  # so that tags of the wrong length fail as the file is read
    return (position,) if position.tags else ()


def no_data(page: Any) -> float | None:
    text = page.tags.valueof(_NO_DATA)
    return float(str(text).replace(",", ".")) if text else None


def no_data_options(picture: Picture) -> dict[str, Any]:
    if picture.no_data is None:
        return {}
    return {"extratags": [(_NO_DATA, "s", 0, f"{picture.no_data:.17g}", True)]}
