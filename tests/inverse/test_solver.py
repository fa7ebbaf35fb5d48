"""Operators, priors and the solver, against closed forms and other libraries."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
import skimage
from hypothesis import given, settings
from hypothesis import strategies as st

import deepcam_jax
from deepcam_jax.analysis import convgoal
from deepcam_jax.inverse import Blur, Denoiser, Downsample, Filters, Mask, Operator, solve

CAMERA = np.float32(skimage.data.camera()[80:144, 200:264] / 255)
BOUNDARIES = {"wrap": "wrap", "symmetric": "reflect", "constant": "constant"}  # and SciPy's names


def psnr(estimate, truth):
    return -10 * np.log10(np.mean((estimate - truth) ** 2))


def normal(*shape, seed=0):
    return np.float32(np.random.default_rng(seed).normal(size=shape))


@settings(max_examples=9)
@given(st.lists(st.integers(1, 5), min_size=1, max_size=3), st.sampled_from(list(BOUNDARIES)))
def test_a_blur_is_scipys_convolution(sides, boundary):
    signal, kernel = normal(*[7, 6, 9][: len(sides)]), normal(*sides, seed=1)
    expected = scipy.ndimage.convolve(signal, kernel, mode=BOUNDARIES[boundary])
    np.testing.assert_allclose(
        jax.jit(Blur(kernel, boundary).__call__)(signal), expected, atol=1e-4
    )


def test_downsampling_is_binning():
    signal = normal(6, 9, 2)
    expected = skimage.measure.block_reduce(signal, (3, 3, 1), np.mean)
    np.testing.assert_allclose(Downsample(3)(signal), expected, atol=1e-6)


@pytest.mark.parametrize(
    "operator",
    [
        Mask(normal(8, 6, 3) > 0),
        Downsample(2),
        *(Blur(normal(3, 4), x) for x in [*BOUNDARIES, "valid"]),
    ],
)
def test_adjoints(operator):
    x = normal(8, 6, 3, seed=2)
    y = normal(*operator(x).shape, seed=3)
    assert np.vdot(operator(x), y) == pytest.approx(np.vdot(x, operator.adjoint(y)), abs=1e-3)


def test_one_tap_as_a_prior_gives_soft_thresholding():
    y = normal(50)
    found = solve(Operator(), y, Filters(np.ones((1, 1)), 0.4), penalties=(1, 1))
    np.testing.assert_allclose(found, np.sign(y) * (np.abs(y) - 0.4).clip(0), atol=1e-3)


class Ridge(NamedTuple):
    weight: float

    def prox(self, signal, step, state):
        return signal / (1 + step * self.weight), state


@pytest.mark.parametrize("gain", [1, 0.01, 100])
def test_the_defaults_reach_the_minimum_with_a_users_prior_at_any_gain(gain):
    y = normal(50)
    found = solve(Blur(np.float32([gain])), gain * y, Ridge(gain**2))
    np.testing.assert_allclose(found, y / 2, atol=0.01)


def test_a_difference_as_a_prior_gives_scikit_images_total_variation():
    y = np.float32(np.repeat([0, 1, 0.3], 20) + 0.1 * normal(60))
    expected = skimage.restoration.denoise_tv_chambolle(y, 0.2, eps=0, max_num_iter=3000)
    found = solve(
        Operator(), y, Filters(np.float32([[1, -1]]), 0.2), iterations=200, penalties=(1, 1)
    )
    np.testing.assert_allclose(found, expected, atol=5e-3)


def test_under_vmap_each_problem_has_its_own_operator_and_weight():
    masks, weights = normal(2, 64, 64) > 0, np.float32([1e-4, 1e-2])
    filters = np.float32([[[1, -1], [0, 0]], [[1, 0], [-1, 0]]])

    def inpaint(mask, weight):
        return solve(Mask(mask), mask * CAMERA, Filters(filters, weight), iterations=8)

    together = jax.vmap(inpaint)(masks, weights)
    np.testing.assert_allclose(together, [*map(inpaint, masks, weights)], atol=2e-3)


def test_plug_and_play_beats_the_best_wiener_filter():
    kernel = np.eye(7, dtype="f") / 7
    measured = Blur(kernel, "wrap")(CAMERA) + 0.01 * normal(64, 64)
    wiener = (skimage.restoration.wiener(measured, kernel, x) for x in np.geomspace(1e-4, 0.1, 10))
    found = solve(Blur(kernel, "wrap"), measured, Denoiser(0.01), iterations=15)
    assert psnr(found, CAMERA) > max(psnr(x, CAMERA) for x in wiener) + 3


def test_the_default_boundary_suits_a_crop_of_a_blurred_scene_in_bytes():
    scene, kernel = skimage.data.camera()[70:154, 190:274], np.eye(7) / 7
    measured = np.uint8(Blur(kernel)(scene)[7:-7, 7:-7] + 2 * normal(64, 64))
    found = solve(Blur(kernel), measured, Denoiser(2.0), iterations=15)[3:-3, 3:-3]
    assert psnr(found / 255, CAMERA) > psnr(measured / 255, CAMERA) + 2


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: Mask(np.ones((3, 3), bool))(CAMERA), "does not fit"),
        (lambda: Downsample(5)(CAMERA), "does not divide"),
        (lambda: Blur(np.ones((99, 99)))(CAMERA), "longer"),
        (lambda: Blur(np.ones((3, 3, 3)))(CAMERA), "more axes"),
        (lambda: solve(Operator(), CAMERA, Filters(np.ones((2, 4)), 1)), "reshape"),
        (lambda: deepcam_jax.denoise(normal(16, 16, 3), 0.1), "batch"),
    ],
)
def test_mistakes_are_named(mistake, cause):
    with pytest.raises(deepcam_jax.InputError, match=cause):
        mistake()


def pieces(seed, *shape):
    smooth = scipy.ndimage.gaussian_filter(normal(*shape, seed=seed), 5)
    return np.float32(np.round(smooth / smooth.std()) / 4)


@pytest.mark.parametrize(("shape", "side"), [((4000,), 5), ((96, 96), 3), ((24, 24, 24), 2)])
def test_convgoals_defaults_give_a_prior_as_good_as_the_dct(shape, side):
    sides, truth = (side,) * len(shape), pieces(0, *shape)
    count = side ** len(shape)
    dct = scipy.fft.idctn(
        np.eye(count).reshape(-1, *sides), axes=range(-len(shape), 0), norm="ortho"
    )
    learned = convgoal(pieces(1, *shape), count - 1, sides, max_patches=4000).point
    noisy = truth + 0.1 * normal(*shape, seed=2)

    def best(filters):
        priors = (Filters(np.float32(filters), x / count) for x in np.geomspace(0.08, 0.64, 7))
        return max(psnr(solve(Operator(), noisy, prior), truth) for prior in priors)

    assert best(learned.reshape(-1, *sides)) > best(dct[1:]) - 0.1 > psnr(noisy, truth) + 4


@pytest.mark.parametrize(("sigma", "gain"), [(0.1, -0.02), (1, 0.2), (5, 2.5), (25, 7), (80, 11)])
def test_denoise_gains_at_any_level_and_in_any_units(sigma, gain):
    noisy = CAMERA + sigma / 255 * normal(64, 64)
    (found,) = deepcam_jax.denoise(noisy[None], sigma / 255)
    assert psnr(found, CAMERA) > psnr(noisy, CAMERA) + gain
    (scaled,) = deepcam_jax.denoise(noisy[None] * 900 + 70, sigma / 255 * 900)
    np.testing.assert_allclose((scaled - 70) / 900, found, atol=1e-4)


def test_a_bright_bead_does_not_switch_denoise_off():
    truth = np.pad(np.full((3, 3), 300, "f"), (0, 125)) + np.tile(CAMERA, (2, 2))
    (found,) = deepcam_jax.denoise(truth[None] + 0.1 * normal(128, 128), 0.1)
    assert psnr(found[32:], truth[32:]) > 26


@pytest.mark.parametrize("level", [0.0, 0.5])
def test_denoise_has_finite_gradients_at_a_blank_image_and_at_no_noise(level):
    gradient = jax.jit(jax.grad(lambda *x: deepcam_jax.denoise(*x).sum(), (0, 1)))
    for sigma in (0.0, 0.1):
        assert all(np.isfinite(x).all() for x in gradient(jnp.full((1, 16, 16, 3), level), sigma))
    np.testing.assert_array_equal(deepcam_jax.denoise(CAMERA[None], 0.0)[0], CAMERA)


@pytest.mark.parametrize("name", ["microscope", "denoise", "best-x2"])
def test_apply_has_finite_gradients_at_a_blank_image(name):
    gradient = jax.jit(jax.grad(lambda x: deepcam_jax.apply(deepcam_jax.load(name), x).sum()))
    for level in (0.0, 0.5):
        assert np.isfinite(gradient(jnp.full((1, 32, 32), level))).all()
