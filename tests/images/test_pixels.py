"""Resizing, luma and metrics, against MATLAB, Pillow and scikit-image."""

import cv2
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


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_other_kernels_match_pillow_and_opencv(scale):
    image, size = np.random.default_rng(0).random((60, 60), np.float32), (60 // scale,) * 2
    for kernel, expected in {
        "bilinear": Image.fromarray(image).resize(size, Image.BILINEAR),
        "lanczos": Image.fromarray(image).resize(size, Image.LANCZOS),
        "aliased_bicubic": cv2.resize(image, size, interpolation=cv2.INTER_CUBIC),
        "aliased_bilinear": cv2.resize(image, size, interpolation=cv2.INTER_LINEAR),
    }.items():
        difference = shrink(image, scale, kernel) - np.asarray(expected)
        assert np.abs(difference[3:-3, 3:-3]).max() < 1e-5, kernel


def test_a_checkerboard_shrunk_in_linear_light_is_half_as_bright():
    stack = (np.indices((8, 8, 100))[:2].sum(axis=0) % 2).astype(np.float32)
    mix = Degradation(("box",), linear_share=0.3, round_inputs=True)
    levels = 255 * degrade(stack, 2, mix, np.random.default_rng(0))
    np.testing.assert_allclose(np.unique(levels), [128, 188], atol=1e-4)  # sRGB's 50% is 188
    assert np.mean(levels > 150) == pytest.approx(0.3, abs=0.1)


def test_chroma_is_halved_unless_the_recipe_keeps_it():
    stripes = np.tile(np.float32([[0.8, 0.3, 0.5], [0.2, 0.6, 0.5]])[:, None], (16, 8, 1, 1))

    def contrast(**shares):
        mix = Degradation(jpeg_quality=(95, 95), **shares)
        return np.ptp(degrade(stripes, 1, mix, np.random.default_rng(0))[..., 0])

    assert contrast(full_chroma_share=1) == pytest.approx(0.6, abs=0.05)
    assert contrast() < 0.1
    assert contrast(webp_share=1, full_chroma_share=1) < 0.1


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
