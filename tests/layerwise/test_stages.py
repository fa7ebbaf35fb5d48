"""The parts of learning, each against a direct computation."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view
from support import TINY, photographs

from deepcam_jax._members import member, shared
from deepcam_jax.descent.soap import scale_by_soap
from deepcam_jax.images.resize import shrink
from deepcam_jax.layerwise.synthesis import least_squares
from deepcam_jax.model.forward import shuffle
from deepcam_jax.runs.driver import load_pools
from deepcam_jax.samples.moments import lagged_sums, normal_equations
from deepcam_jax.samples.tiles import Sampler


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
        least_squares(equations, 0, gains).reshape(2, -1).T, expected, atol=1e-4
    )


@pytest.mark.parametrize("scale", [2, 3])
def test_a_tiles_input_is_its_target_shrunk(scale):
    recipe = TINY.replace(scale=scale, max_contrast=1.5)
    tiles = Sampler(load_pools(photographs(), recipe).training, recipe).draw(5, 12, 6, "test")
    for small, large in zip(tiles.inputs[0], shuffle(tiles.targets), strict=True):
        np.testing.assert_allclose(small[4:12, 4:12], shrink(large, scale)[2:-2, 2:-2], atol=1e-5)


@pytest.mark.parametrize("count", [1, 2, 5, 40])
def test_held_out_pixels_are_never_trained_on(count):
    codes = np.random.default_rng(0).permutation(2**16)[: count * 1600].astype(np.uint16)
    recipe = TINY.replace(zooms=1, widths=4)
    pools = load_pools(list(codes.reshape(count, 40, 40)), recipe)
    training, held_out = (np.concatenate([p.ravel() for p in pool.pieces]) for pool in pools[:2])
    assert 0 < len(held_out) < len(training)
    np.testing.assert_array_equal(np.sort(np.concatenate([training, held_out])), np.sort(codes))


def descend(optimizer, loss, point, steps):
    def step(carry, rate):
        direction, state = optimizer.update(jax.grad(loss)(carry[0]), carry[1])
        return (carry[0] - rate * direction, state), None

    return jax.lax.scan(step, (point, optimizer.init(point)), jnp.linspace(0.02, 0, steps))[0][0]


def test_soap_is_adam_on_vectors():
    optimizers = scale_by_soap(), optax.scale_by_adam(0.95, 0.99, eps=1e-15)
    ends = [descend(one, lambda x: jnp.sum(x**4), jnp.arange(1.0, 4), 50) for one in optimizers]
    np.testing.assert_allclose(*ends, rtol=1e-4)


def test_soap_steps_along_the_singular_vectors_of_a_steady_gradient():
    """Adam would give the signs of the entries. In the eigenbasis that is the polar factor."""
    gradient = jnp.asarray(np.random.default_rng(0).normal(size=(3, 3)), jnp.float32)
    optimizer = scale_by_soap(b1=0.5, b2=0.5, refresh_every=8, eps=1e-3)
    state, update = optimizer.init(gradient), jax.jit(optimizer.update)
    for _ in range(40):
        direction, state = update(gradient, state)
    np.testing.assert_allclose(direction, scipy.linalg.polar(gradient)[0], atol=0.02)
