import numpy as np
import pytest
from skimage import data

from deepcam_jax.model.measured import white_noise


def deviation(plane):
    gain, share = white_noise.gain_and_share(plane[None, ..., None], deviation=1)
    return (share**0.5 / gain).item()


@pytest.mark.parametrize("sigma", [10, 25, 70])
def test_white_noise_is_measured_under_texture_and_beside_blank_borders(sigma):
    noisy = data.camera() + np.random.default_rng(0).normal(0, sigma, (512, 512))
    assert deviation(noisy) == pytest.approx(sigma, rel=0.04)
    assert deviation(np.pad(noisy, 256)) == pytest.approx(sigma, rel=0.04)


def test_a_clean_photograph_has_next_to_none():
    assert deviation(data.camera().astype(float)) < 1.5
    assert deviation(np.zeros((16, 16))) == 0
