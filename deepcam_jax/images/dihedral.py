"""The dihedral transforms, which are the eight flips and turns of a square, by number."""

import numpy as np

ALL, UNTURNED = tuple(range(8)), 4
FLIPS = (1, 3, 4, 6)  # those that keep rows as rows


def turned(pixels: np.ndarray, symmetry: int) -> np.ndarray:
    """A view, with the first two axes flipped and turned."""
    return np.rot90(pixels.swapaxes(0, 1) if symmetry < 4 else pixels, symmetry)


def turned_back(pixels: np.ndarray, symmetry: int) -> np.ndarray:
    upright = np.rot90(pixels, -symmetry)
    return upright.swapaxes(0, 1) if symmetry < 4 else upright
