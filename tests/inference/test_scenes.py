"""Ordinary scenes that a denoiser can get wrong, each drawn several times."""

import numpy as np
import pytest
from PIL import Image

from deepcam_jax import restore
from experiments.models import scenes


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", scenes.CASES)
def test_the_default_is_right_on(name, seed):
    case = scenes.CASES[name]
    assert case.measure(np.random.default_rng(seed)) >= case.least, case.title


def test_a_crop_of_a_widefield_frame_gains_as_the_whole_does(data):
    noisy, truth = (
        np.float32(Image.open(data("FMD") / "frames" / kind / "WideField_BPAE_R_4.png"))[
            128:384, 128:384
        ]
        for kind in ("noisy", "clean")
    )
    assert scenes.decibels(restore(noisy), noisy, truth) > 10
