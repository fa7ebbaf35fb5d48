"""Pixels that hold no measurement: NaN, infinity, a no-data value, or a colour that alpha hides.

Planes are [height, width, channels].
"""

import numpy as np
import scipy  # which loads a submodule only when it is used

from deepcam_jax.images.image import Role, Roles
from deepcam_jax.images.resize import nearest_indices


def find(plane: np.ndarray, no_data: float | None, roles: Roles) -> np.ndarray | None:
    """A mask of the holes, or None if there are none.

    A colour is missing only if all of its channels say so: pure red has no green and no blue.
    """
    is_finite = plane.dtype.kind != "f" or np.isfinite([plane.min(), plane.max()]).all()
    if no_data is None and is_finite:
        return None
    is_hole = plane == (np.nan if no_data is None else no_data)
    if Role.BAND not in roles and no_data in (0, 255, 65535):
        is_hole[:] = is_hole[..., :3].all(axis=-1, keepdims=True)
    is_hole |= ~np.isfinite(plane)
    return is_hole if is_hole.any() else None


def filled(plane: np.ndarray, is_hole: np.ndarray | None, mirrors: bool = False) -> np.ndarray:
    """The plane or volume with each hole set to the nearest value in its channel, or else to zero.

    If it `mirrors`, a hole takes the value as far again beyond that one, where there is one. That
    keeps the look of the noise, which streaks of one value would not.
    """
    if is_hole is None:
        return plane
    result = np.where(is_hole, 0, plane).astype(plane.dtype)
    for values, missing in zip(*(np.moveaxis(x, -1, 0) for x in (result, is_hole)), strict=True):
        if missing.any() and not missing.all():
            nearest = scipy.ndimage.distance_transform_edt(
                missing, return_distances=False, return_indices=True
            )[:, missing]
            if mirrors:
                beyond = (2 * nearest - np.nonzero(missing)).clip(0, np.c_[list(missing.shape)] - 1)
                nearest = np.where(missing[*beyond], nearest, beyond)
            values[missing] = values[*nearest]
    return result


def put_back(
    output: np.ndarray,
    original: np.ndarray,
    rows: np.ndarray,
    is_hole: np.ndarray | None,
    no_data: float | None,
) -> None:
    """Gives a plane the holes of the original's `rows`, one for each of its own, in place."""
    if no_data is not None and output.dtype.kind != "f" and (mistaken := output == no_data).any():
        output[mistaken] = no_data + (-1 if no_data == np.iinfo(output.dtype).max else 1)
    if is_hole is None:
        return
    nearest = np.ix_(rows, nearest_indices(original.shape[1], output.shape[1]))
    if output.shape[2] == original.shape[2]:
        np.copyto(output, original[nearest], where=is_hole[nearest], casting="unsafe")
    else:
        output[is_hole[nearest].any(axis=2)] = np.nan if no_data is None else no_data


def _neighbour_sums(values: np.ndarray) -> np.ndarray:
    padded = np.pad(values, [(1, 1), (1, 1), (0, 0)])
    rows = padded[:-2] + padded[1:-1] + padded[2:]
    return rows[:, :-2] + rows[:, 1:-1] + rows[:, 2:]


def bleed(colors: np.ndarray, alpha: np.ndarray, distance: int) -> np.ndarray:
    """Replaces hidden colours by growing the visible ones `distance` pixels outwards."""
    is_known = (alpha > 0)[..., None]
    colors = np.where(is_known, colors, 0)
    for _ in range(distance):
        if is_known.all():
            break
        counts = _neighbour_sums(is_known.astype(colors.dtype))
        colors = np.where(is_known, colors, _neighbour_sums(colors) / np.maximum(counts, 1))
        is_known = counts > 0
    return colors
