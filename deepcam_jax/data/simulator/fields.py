"""The random fields and linear maps that scenes are drawn with. Arrays are [planes, side, side]."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

Rng = np.random.Generator


class Grid(NamedTuple):
    """The voxels of a frame, a stack or a movie."""

    side: int
    planes: int = 1
    spacing: float = 1.0  # how far the scene changes from one plane to the next, in pixels


def log_uniform(rng: Rng, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def normal(rng: Rng, shape: tuple[int, ...]) -> np.ndarray:
    return rng.standard_normal(shape, np.float32)


def gaussian_matrix(places: ArrayLike, length: int, sigma: float) -> np.ndarray:
    """[..., places, length]: the weights that read a blurred line at each of some places."""
    squares = np.square(np.asarray(places, "f")[..., None] - np.arange(length, dtype=np.float32))
    exponents = (squares.min(axis=-1, keepdims=True) - squares) / (2 * sigma**2 + 1e-6)
    weights = np.exp(exponents) * (exponents > -12)  # denormal numbers would slow the products
    return weights / weights.sum(axis=-1, keepdims=True)


def blurred(planes: np.ndarray, sigma: float | tuple[float, float]) -> np.ndarray:
    """A Gaussian blur of the last two axes."""
    sides = zip(planes.shape[-2:], np.broadcast_to(sigma, 2).tolist(), strict=True)
    rows, columns = (gaussian_matrix(np.arange(side), side, width) for side, width in sides)
    return rows @ planes @ columns.T


def drifted(rng: Rng, planes: np.ndarray, speed: float) -> np.ndarray:
    """Each plane, shifted by a steady drift or a shake of about `speed` pixels a plane."""
    count, side = planes.shape[:2]
    steps = rng.normal(0, speed, (2, count if rng.random() < 0.4 else 1, 1))
    shifts = np.broadcast_to(steps, (2, count, 1)).cumsum(axis=1)
    rows, columns = gaussian_matrix(np.arange(side) + shifts - shifts[:, [count // 2]], side, 0.5)
    return rows @ planes @ columns.swapaxes(1, 2)


def random_field(rng: Rng, grid: Grid, grain: float) -> np.ndarray:
    """A smooth Gaussian field of unit variance, whose features are about `grain` pixels wide."""

    def from_noise(count: int, step: float) -> np.ndarray:
        places = np.arange(count) * min(step, 4) + 1 + rng.random()
        matrix = gaussian_matrix(places, int(places[-1]) + 3, 0.75)
        return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)

    rows, columns = (from_noise(grid.side, 1 / grain) for _ in range(2))
    depth = (
        from_noise(grid.planes, grid.spacing / grain) if grid.planes > 1 else np.eye(1, dtype="f")
    )
    noise = normal(rng, (depth.shape[1], rows.shape[1], columns.shape[1]))
    return rows @ np.tensordot(depth, noise, 1) @ columns.T


def scattered(grid: Grid, places: np.ndarray, light: np.ndarray) -> np.ndarray:
    """Points at [2, planes, count] places, each shared among its four nearest pixels."""
    side, corners = grid.side, np.floor(places).astype(int)
    fractions, starts = places - corners, np.arange(grid.planes)[:, None] * side**2
    total = np.zeros(grid.planes * side**2)
    for down, right in np.ndindex(2, 2):
        pixels = starts + (corners[0] + down) % side * side + (corners[1] + right) % side
        shares = np.abs((1 - down - fractions[0]) * (1 - right - fractions[1]))
        total += np.bincount(pixels.ravel(), (light * shares).ravel(), len(total))
    return total.reshape(grid.planes, side, side).astype(np.float32)
