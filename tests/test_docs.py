"""The examples of `docs/extending.md` and of `docs/examples/`, run as they are printed."""

import re
import runpy

import numpy as np
import pytest
from PIL import Image
from support import ROOT

TERM, BETA_RULE, OWN_LOOP, DENOISING = re.findall(
    r"```python\n(.*?)```", (ROOT / "docs/extending.md").read_text("utf-8"), re.DOTALL
)


def run(example):
    names = {}
    exec(example, names)
    return names


def test_a_new_term_gives_a_working_model():
    names = run(TERM)
    assert names["model"].provenance[0]["terms"] == {"sparsity": "l1"}
    assert names["psnr"] > names["bicubic"] + 1


def test_a_new_beta_rule_beats_steepest_descent():
    names = run(BETA_RULE)
    assert names["ours"].value < names["steepest"].value


def test_a_loop_over_steps_finds_the_least_eigenvalue():
    np.testing.assert_allclose(run(OWN_LOOP)["state"].value, 1, atol=1e-4)


def test_learned_filters_denoise():
    names = run(DENOISING)
    assert np.std(names["denoised"] - names["clean"]) < 0.5 * np.std(
        names["noisy"] - names["clean"]
    )


@pytest.fixture
def example(tmp_path, monkeypatch):
    """Runs a script, which must leave a picture, and returns its variables."""
    monkeypatch.chdir(tmp_path)

    def run_script(name):
        names = runpy.run_path(str(ROOT / f"docs/examples/{name}.py"))
        assert np.ptp(Image.open(f"{name}.png").convert("L")) > 200
        return names

    return run_script


@pytest.mark.slow
def test_a_motion_blur_is_undone(example):
    scores = example("motion_blur")["scores"]
    assert scores["restored"] > scores["blurred"] + 2


@pytest.mark.slow
def test_a_loss_of_ssim_gives_a_better_ssim(example):
    scores = example("own_loss")["scores"]
    assert scores["own loss"] > scores["squared error"] > scores["input"]


def test_the_weight_of_a_new_term_is_swept(example):
    scores = [member.held_out_psnr for member in example("term_weight")["members"]]
    assert len(set(scores)) == 3
