"""The examples of `docs/extending.md`, run as they are printed."""

import re

import numpy as np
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
