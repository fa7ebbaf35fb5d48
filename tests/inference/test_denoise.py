"""The shipped denoiser."""

import json

import numpy as np
import pytest
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio as psnr
from skimage.restoration import denoise_tv_chambolle
from support import noisy, photographs, unseen

import deepcam_jax
from deepcam_jax import restore
from deepcam_jax.model.shipped import PRETRAINED


def test_it_reaches_bm3ds_published_score_and_its_listed_one(data):
    listed = json.loads((PRETRAINED / "scores.json").read_text())["denoise"]["standard"]
    score = deepcam_jax.evaluate("denoise", data("Set12"), noise=25)["mean"]["psnr"]
    assert score == pytest.approx(listed["Set12, noise 25"], abs=0.003)
    assert score >= 29.97


@pytest.mark.parametrize("sigma", [5, 25, 60])
@pytest.mark.parametrize("truth", [unseen(), unseen()[..., 1]], ids=["colour", "gray"])
def test_untold_it_beats_total_variation_at_its_best_weight(truth, sigma):
    given = truth / 255 + np.random.default_rng(0).normal(0, sigma / 255, truth.shape)
    options = {"channel_axis": 2 if truth.ndim == 3 else None}
    peers = (denoise_tv_chambolle(given, k * sigma / 255, **options) for k in (0.3, 0.6, 1, 1.5))
    assert (
        psnr(truth / 255, restore(given, "denoise"))
        > max(psnr(truth / 255, one) for one in peers) + 0.5
    )


def test_clean_pictures_are_almost_untouched_and_flat_ones_exactly():
    for image in [*photographs(), unseen()]:
        assert np.mean((restore(image) - image.astype(float)) ** 2) < 255**2 / 10**4.2
    for flat in (np.full((1, 1), 7, np.uint8), np.full((30, 9, 3), [255, 0, 31], np.uint8)):
        np.testing.assert_array_equal(restore(flat), flat)


@pytest.mark.parametrize(("gain", "offset"), [(1e-6, 0), (40, 1000)])
def test_it_gives_the_same_picture_in_any_range(gain, offset):
    given = noisy(unseen()).astype(np.float32)
    output = (restore(given * gain + offset) - offset) / gain
    np.testing.assert_allclose(output, 255 * restore(given / 255), atol=0.05)


def test_it_is_the_default_of_the_command(tmp_path, deepcam):
    Image.fromarray(noisy(unseen())).save(tmp_path / "in.png")
    assert deepcam("restore", tmp_path / "in.png", tmp_path / "out.png").status == 0
    np.testing.assert_array_equal(Image.open(tmp_path / "out.png"), restore(noisy(unseen())))


def test_a_denoiser_of_any_fold_can_be_adapted(pair_folders):
    tiny = {"steps": 1, "batch_tiles": 1, "tile_size": 8}
    sizes = {"fold": 3, "widths": 10, "filter_sizes": 1, "synthesis_size": 1}
    model = deepcam_jax.learn(photographs(), deepcam_jax.preset("denoise", **sizes, **tiny))
    recipe = deepcam_jax.finetune_preset(**tiny, whiten=False)
    tuned = deepcam_jax.finetune(
        model, pair_folders / "clean", recipe, inputs=pair_folders / "noisy"
    )
    assert restore(unseen(), tuned).shape == unseen().shape
