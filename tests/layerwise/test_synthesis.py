import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view

from deepcam_jax._members import member, shared
from deepcam_jax.data.equations import lagged_sums, normal_equations
from deepcam_jax.layerwise.synthesis import least_squares, solve_ridge


def dense_and_lagged(size):
    rng = np.random.default_rng(size)
    features = rng.normal(size=(3, 4, 6 + size, 6 + size)).astype("f") + 0.5
    targets = rng.normal(size=(2, 4, 7, 7)).astype("f")
    windows = sliding_window_view(features, (size, size), (2, 3)).transpose(1, 2, 3, 4, 5, 0)
    chunks = (
        shared(jax.jit(lagged_sums)(features[:, part], targets[:, part]))
        for part in (slice(2), slice(2, 4))
    )
    return (
        windows.reshape(196, -1).astype(float),
        targets.reshape(2, -1).T,
        member(normal_equations(chunks)),
    )


@pytest.mark.parametrize("size", [1, 2, 5])
def test_lagged_sums_give_the_gram_matrix_of_the_patches(size):
    patches, targets, equations = dense_and_lagged(size)
    np.testing.assert_allclose(
        equations.gram.ravel(), np.ravel(patches.T @ patches / 196), atol=1e-5
    )
    np.testing.assert_allclose(
        equations.cross.ravel(), np.ravel(targets.T @ patches / 196), atol=1e-5
    )


def test_least_squares_with_and_without_the_flatness_constraint():
    patches, targets, equations = dense_and_lagged(2)
    free = np.linalg.lstsq(patches, targets)[0]
    np.testing.assert_allclose(least_squares(equations, 0).reshape(2, -1).T, free, atol=1e-4)
    gains = np.array([1.0, -2, 0])
    constant = np.tile(gains, 4)[:, None]
    feasible, null = constant / np.sum(constant**2), scipy.linalg.null_space(constant.T)
    expected = feasible + null @ np.linalg.lstsq(patches @ null, targets - patches @ feasible)[0]
    np.testing.assert_allclose(
        least_squares(equations, 0, gains[None]).reshape(2, -1).T, expected, atol=1e-4
    )


def test_a_singular_gram_matrix_that_rounding_made_indefinite_is_still_solved():
    gram = np.ones((50, 50)) - 5e-6 * np.eye(50)
    np.testing.assert_allclose(solve_ridge(gram, np.ones((50, 1)), 0), 1 / 50, rtol=1e-4)
