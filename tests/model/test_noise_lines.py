"""The measured noise, against the noise that was made."""

import numpy as np
import scipy.ndimage
from hypothesis import given
from hypothesis import strategies as st
from support import glow

from deepcam_jax.model.measured import noise_lines
from deepcam_jax.model.measured.steps import HotPixels


def deviations(plane, at):
    lines = noise_lines.measure(plane[None, ..., None])
    return np.ravel(lines.deviations(np.full((1, 1, 1, 1), at)) * lines.deviation)


@given(st.floats(5, 500), st.floats(1e-4, 100), st.floats(-1e3, 1e3), st.floats(0, 3))
def test_shot_and_read_noise_are_found_at_any_gain_and_offset(photons, gain, offset, read):
    rng = np.random.default_rng(0)
    counts = rng.poisson(photons * glow()) + rng.normal(0, read, glow().shape)
    found = deviations(counts * gain + offset, at=photons / 2 * gain + offset)
    np.testing.assert_allclose(found[:2] / gain, np.hypot((photons / 2) ** 0.5, read), rtol=0.12)


def test_correlated_noise_has_more_in_the_middle_band_than_in_the_high():
    noise = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(256, 256)), 0.7)
    high, middle, _ = deviations(noise, at=0)
    assert middle > 2 * high


def test_hot_pixels_go_and_photons_and_spots_stay():
    def despeckled(plane):
        values = plane[None, ..., None].astype(float)
        return HotPixels().fitted(lambda: values).prepare(values)[0, ..., 0]

    rng = np.random.default_rng(0)
    frame = rng.poisson(50 * glow() + 5).astype(float)
    frame[100:109, 100:109] += 3e4 * np.exp(-np.add.outer(*[np.arange(-4, 5) ** 2] * 2) / 1.2)
    hot = frame.copy()
    hot[[0, 30, 77], [5, 191, 60]] = 6e4
    np.testing.assert_array_equal(despeckled(frame), frame)
    assert np.abs(despeckled(hot) - frame).max() < 30
    for rate in (0.001, 0.02, 0.3):
        photons = 40 * rng.poisson(rate, (256, 256)) + rng.normal(100, 0.5, (256, 256)) * (
            rate > 0.01
        )
        assert np.sum(photons - despeckled(photons)) < 0.02 * 40 * rate * photons.size
