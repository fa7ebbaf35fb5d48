"""Resizing, luma and metrics, against MATLAB, Pillow and scikit-image."""

import numpy as np
import pytest
import skimage.color
import skimage.metrics
from PIL import Image
from support import unseen

from deepcam_jax.images import color, metrics
from deepcam_jax.images.degradations import Degradation, degrade
from deepcam_jax.images.resize import crop_to_multiple, resize, shrink


@pytest.mark.parametrize("scale", [2, 3, 4])
@pytest.mark.parametrize("name", ["bird", "butterfly", "woman"])
def test_resize_matches_matlab(data, name, scale):
    expected = np.asarray(Image.open(data("matlab_imresize") / f"{name}_x{scale}.png"))
    image = crop_to_multiple(np.asarray(Image.open(data("Set5") / f"{name}_GT.bmp")), scale)
    for size in ((expected.shape[0], image.shape[1]), expected.shape[:2]):
        image = np.floor(resize(image.astype(float), size) + 0.5).clip(0, 255)
    np.testing.assert_array_equal(image[2:-2, 2:-2], expected[2:-2, 2:-2])


@pytest.mark.parametrize("size", [(97, 130), (23, 31)])
def test_resize_matches_pillow_away_from_the_edges(size):
    image = np.random.default_rng(0).random((50, 60), np.float32)
    expected = np.asarray(Image.fromarray(image).resize(size[::-1], Image.BICUBIC))
    np.testing.assert_allclose(resize(image, size)[5:-5, 5:-5], expected[5:-5, 5:-5], atol=1e-5)


def test_box_shrinking_is_the_block_mean():
    image = np.random.default_rng(0).random((9, 12))
    np.testing.assert_allclose(shrink(image, 3, "box"), image.reshape(3, 3, 4, 3).mean(axis=(1, 3)))


def test_noise_and_jpeg_reach_all_but_the_clean_share():
    stack = np.repeat(color.luma(color.to_float(unseen()))[:32, :32, None], 200, axis=2)
    for degradation in (
        Degradation(noise=5, clean_share=0.3),
        Degradation(("bicubic",), 0, (60, 90), 0.3),
    ):
        errors = degrade(stack, 2, degradation, np.random.default_rng(0)) - shrink(stack, 2)
        assert np.mean(errors.any(axis=(0, 1))) == pytest.approx(0.7, abs=0.1)
        assert errors.std() < 8 / 255


def test_luma_matches_scikit_image():
    expected = skimage.color.rgb2ycbcr(unseen())[..., 0] / 255
    np.testing.assert_allclose(color.luma(color.to_float(unseen())), expected, atol=1e-6)


def test_psnr_and_ssim_match_scikit_image():
    truth = unseen()[..., 1] / 255
    noisy = truth + np.random.default_rng(0).normal(0, 0.05, truth.shape)
    wang = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False, "data_range": 1}
    assert metrics.ssim(truth, noisy) == pytest.approx(
        skimage.metrics.structural_similarity(truth, noisy, **wang)
    )
    assert metrics.psnr(truth, noisy) == pytest.approx(
        skimage.metrics.peak_signal_noise_ratio(truth, noisy, data_range=1)
    )
