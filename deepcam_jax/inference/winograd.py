"""Winograd's minimal filtering, F(m, p): m responses of a p-tap filter from m + p - 1 products.

The responses are Aᵀ ((G w) ⊙ (Bᵀ x)). It is polynomial multiplication by evaluation and
interpolation (Toom-Cook), transposed.
"""

import functools
from typing import NamedTuple

import numpy as np

# With infinity, eight points. Any more would cost a digit of float32's precision.
_POINTS = (0, 1, -1, 2, -2, 0.5, -0.5)
MOST_PRODUCTS = len(_POINTS) + 1


class Transforms(NamedTuple):
    signal: np.ndarray  # Bᵀ, [products, m + p - 1]
    taps: np.ndarray  # G, [products, p]
    responses: np.ndarray  # Aᵀ, [m, products]


@functools.cache
def transforms(count: int, size: int) -> Transforms:
    """For `count` responses of a filter of `size` taps."""
    if count == 1:
        return Transforms(np.eye(size), np.eye(size), np.ones((1, size)))
    if size == 1:
        return Transforms(np.eye(count), np.ones((count, 1)), np.eye(count))
    points = np.array(_POINTS[: count + size - 2], float)

    def evaluation(terms: int) -> np.ndarray:
        return np.vstack([np.vander(points, terms, increasing=True), np.eye(terms)[-1]])

    # Lagrange's polynomials, with their denominators moved into G. Bᵀ and Aᵀ are then exact in
    # float32, so that a constant signal has one product that is not zero, and stays constant.
    numerators = [np.poly(np.delete(points, index)) for index in range(len(points))]
    denominators = [*map(np.polyval, numerators, points), 1]
    signal = [np.append(np.flip(numerator), 0) for numerator in numerators] + [
        np.flip(np.poly(points))
    ]
    taps = evaluation(size) / np.array(denominators)[:, None]
    return Transforms(np.array(signal), taps, evaluation(count).T)
