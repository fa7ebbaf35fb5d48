"""The noise that is measured is the noise that was added."""

import numpy as np
import pytest
import scipy.ndimage
from support import cells

from deepcam_jax import restore
from deepcam_jax.data.objectives import masked, recorrupted
from deepcam_jax.images.noise_model import NoiseModel, measure

SCENE = np.stack([scipy.ndimage.zoom(cells(seed, 64), 2) for seed in range(5)]).clip(0)
WHITE = NoiseModel(0, 4, 0, np.eye(25)[0].reshape(5, 5), np.eye(5)[0])


def measured(noisy):
    return measure(noisy[None], restore(noisy, "microscope", axes="ZYX")[None])


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape or SCENE.shape)


def correlation(values, axis):
    values = np.moveaxis(values, axis, 0)
    return np.corrcoef(values[1:].ravel(), values[:-1].ravel())[0, 1]


def test_the_gain_and_the_floor_are_those_of_the_camera():
    noise = measured(3 * np.random.default_rng(1).poisson(100 * SCENE) + 5 * normal() + 200)
    assert (noise.gain, noise.floor, noise.dark) == pytest.approx((3, 25, 200), rel=0.15)
    assert noise.is_white
    assert noise.is_gaussian
    assert not noise.between_frames[1:].any()


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_correlation_is_found_along_its_own_axis_and_drawn_again(axis):
    added = scipy.ndimage.gaussian_filter1d(normal(), 0.6, axis, mode="wrap")
    noise = measured(5 * SCENE + added)
    found = noise.between_frames[1], noise.correlations[1, 0], noise.correlations[0, 1]
    expected = [correlation(added, one) for one in range(3)]
    assert found == pytest.approx(expected, abs=0.08)
    drawn = noise.draw(5 * SCENE, np.random.default_rng(1))
    assert [correlation(drawn, one) for one in range(3)] == pytest.approx(expected, abs=0.08)
    assert drawn.std() == pytest.approx(added.std(), rel=0.1)


def test_noise_that_rows_share_is_told_apart():
    noise = measured(5 * SCENE + normal() + 0.5 * np.random.default_rng(1).normal(size=(5, 128, 1)))
    assert (noise.rows**0.5, noise.columns) == pytest.approx((0.5, 0), abs=0.15)


def test_texture_that_stays_from_frame_to_frame_is_not_noise():
    texture = scipy.ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(128, 128)), 0.5)
    noise = measured(5 * SCENE[0] + texture + normal())
    assert noise.variances(5 * SCENE[0]).mean() == pytest.approx(1, rel=0.05)
    assert noise.is_white


def test_a_few_counts_are_not_gaussian():
    assert not measured(1.0 * np.random.default_rng(0).poisson(3 * SCENE + 0.2)).is_gaussian


@pytest.mark.parametrize("objective", [masked, recorrupted])
@pytest.mark.parametrize("is_correlated", [False, True])
def test_a_target_shares_no_noise_with_its_input(objective, is_correlated):
    """So no model gains by letting noise through."""
    noise = WHITE
    if is_correlated:
        noise = WHITE._replace(correlations=np.outer(np.eye(5)[0], [1, 0.5, 0, 0, 0]))
    rng = np.random.default_rng(0)
    window = noise.draw(np.zeros((3, 400, 400)), rng)
    inputs, targets = map(np.array, zip(*objective(window, noise, rng), strict=True))
    for shift in (-1, 0, 1):
        products = np.roll(inputs[:, 1], shift, axis=2) * targets
        assert abs(np.nanmean(products)) < 0.06 * noise.floor
