"""Pixels that hold no measurement: NaN, infinity, or a value that the file sets aside."""

import numpy as np
import scipy  # which loads a submodule only when it is used

from deepcam_jax.images.resize import nearest_indices


def find(slices: np.ndarray, no_data: float | None, has_bands: bool) -> np.ndarray | None:
    """A mask like [..., channels], or None if there are no holes.

    A colour is missing only if all of its channels say so: pure red has no green and no blue.
    """
    is_finite = slices.dtype.kind != "f" or np.isfinite([slices.min(), slices.max()]).all()
    if no_data is None and is_finite:
        return None
    is_hole = slices == (np.nan if no_data is None else no_data)
    if not has_bands and no_data in (0, 255, 65535):
        is_hole[:] = is_hole[..., :3].all(axis=-1, keepdims=True)
    is_hole |= ~np.isfinite(slices)
    return is_hole if is_hole.any() else None


def filled(slices: np.ndarray, is_hole: np.ndarray) -> np.ndarray:
    """Each hole of [slices, height, width, channels] takes the nearest value in its plane."""
    result = slices.copy()
    for index, channel in zip(*np.nonzero(is_hole.any(axis=(1, 2))), strict=True):
        plane, missing = result[index, ..., channel], is_hole[index, ..., channel]
        if missing.all():
            known = slices[..., channel][~is_hole[..., channel]]
            plane[:] = known[0] if known.size else 0
            continue
        rows, columns = scipy.ndimage.distance_transform_edt(
            missing, return_distances=False, return_indices=True
        )
        plane[missing] = plane[rows[missing], columns[missing]]
    return result


def put_back(
    output: np.ndarray, original: np.ndarray, is_hole: np.ndarray | None, no_data: float | None
) -> None:
    """Gives one slice its original's holes and no others, in place."""
    if no_data is not None and output.dtype.kind != "f" and (mistaken := output == no_data).any():
        output[mistaken] = no_data + (-1 if no_data == np.iinfo(output.dtype).max else 1)
    if is_hole is None:
        return
    nearest = np.ix_(*map(nearest_indices, original.shape[:2], output.shape[:2]))
    if output.shape[2] == original.shape[2]:
        np.copyto(output, original[nearest], where=is_hole[nearest], casting="unsafe")
    else:
        output[is_hole[nearest].any(axis=2)] = np.nan if no_data is None else no_data
