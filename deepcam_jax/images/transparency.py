"""Keeps what is hidden under transparent pixels out of an enlargement."""

import numpy as np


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
