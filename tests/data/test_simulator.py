import numpy as np
import pytest
from support import photographs

from deepcam_jax.data.simulator import fields, sensors
from deepcam_jax.data.simulator.exposures import MIX, random_exposure

PHOTOGRAPH = np.float32(photographs()[0][:48, :48] / 255)


@pytest.mark.parametrize("photograph", [PHOTOGRAPH, 0 * PHOTOGRAPH], ids=["detailed", "black"])
def test_every_exposure_is_finite_and_has_its_shape(photograph):
    rng, lengths = np.random.default_rng(0), set()
    for _ in range(400):
        window, truth = random_exposure(rng, photograph, context=5)
        assert window.shape[1:] == truth.shape == (48, 48)
        assert np.isfinite(window).all() & np.isfinite(truth).all()
        lengths.add(len(window))
    assert lengths == {1, 11}


def test_every_sensor_takes_a_scene_with_no_light():
    for seed, sensor in enumerate(sensor for _, sensor, _, _ in MIX):
        exposure = sensor(np.random.default_rng(seed), np.zeros((3, 48, 48), "f"))
        assert all(np.isfinite(x).all() for x in exposure), sensor.__name__


@pytest.mark.parametrize(
    "sensor", [sensors.white, sensors.photons, sensors.deconvolved, sensors.camera]
)
def test_the_truth_is_the_mean_of_many_exposures(sensor):
    def bias(seed):
        noisy, truth = sensor(np.random.default_rng(seed), PHOTOGRAPH[None].repeat(20, axis=0))
        return np.mean(noisy - truth) / np.std(noisy - truth)

    assert np.median(np.abs([bias(seed) for seed in range(21)])) < 0.03


def test_a_random_field_has_unit_variance():
    field = fields.random_field(np.random.default_rng(0), fields.Grid(96, 9, spacing=3), grain=3)
    assert field.var() == pytest.approx(1, abs=0.1)
