"""GeoTIFF: where the pixels lie on a map, and which of them hold no data."""

import re
from typing import Any

import numpy as np

_SCALE, _TIEPOINTS, _MATRIX, _KEYS, _BANDS, NO_DATA = 33550, 33922, 34264, 34735, 42112, 42113
TYPES = {
    _SCALE: "d",
    _TIEPOINTS: "d",
    _MATRIX: "d",
    _KEYS: "H",
    34736: "d",
    34737: "s",
    _BANDS: "s",
}
_PIXEL_IS_POINT = [1025, 0, 1, 2]


def position(page: Any) -> dict[int, Any]:
    """The values of GeoTIFF's tags, and of GDAL's for the bands' names and units."""
    values = {code: page.tags[code].value for code in TYPES if code in page.tags}
    tags = {
        k: str(x) if TYPES[k] == "s" else np.ravel(x).astype(TYPES[k]) for k, x in values.items()
    }
    extra_tags(tags, 1, 1)  # so that tags of the wrong length fail as the file is read
    return tags


def extra_tags(tags: dict[int, Any], down: float, across: float) -> list[tuple[Any, ...]]:
    """For tifffile: the same place, with this many times the rows and the columns."""
    tags, factors = dict(tags), np.array([across, down])
    keys = np.reshape(tags.get(_KEYS, ()), (-1, 4))[1:].tolist()
    # Old coordinates are new ones over the factors, plus this. A point is a pixel's centre.
    shift = (0.5 / factors - 0.5) * (_PIXEL_IS_POINT in keys)
    if _TIEPOINTS in tags:
        tags[_TIEPOINTS] = points = np.reshape(tags[_TIEPOINTS], (-1, 6)).astype(float)
        if _SCALE in tags:  # moved on the map, since many readers expect a tie at (0, 0)
            points[:, 3:5] += shift * tags[_SCALE][:2] * [1, -1]
        else:
            points[:, :2] -= shift
        points[:, :2] *= factors
    if _SCALE in tags:
        tags[_SCALE] = np.array([*(tags[_SCALE][:2] / factors), *tags[_SCALE][2:]])
    if _MATRIX in tags:
        to_old = np.diag([*(1 / factors), 1, 1])
        to_old[:2, 3] = shift
        tags[_MATRIX] = np.reshape(tags[_MATRIX], (4, 4)) @ to_old
    if _BANDS in tags:
        tags[_BANDS] = re.sub(r'\s?<Item name="STATISTICS_[^<]*</Item>', "", tags[_BANDS])
    stored = {k: x.encode() if TYPES[k] == "s" else np.ravel(x).tolist() for k, x in tags.items()}
    return [(code, TYPES[code], len(value), value, True) for code, value in stored.items()]


def no_data(page: Any) -> float | None:
    text = page.tags.valueof(NO_DATA)
    return float(str(text).replace(",", ".")) if text else None
