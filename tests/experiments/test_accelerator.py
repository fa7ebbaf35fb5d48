import json
import sys

from support import ROOT, finish, start

import deepcam_jax
from deepcam_jax.analysis import closed_forms
from experiments.accelerator.__main__ import report_on

WITHOUT_FORMATS = """
import runpy, sys
libraries = ["imagecodecs", "imageio", "pi_heif", "skimage", "tifffile", "zarr"]
sys.modules.update(dict.fromkeys(libraries))
runpy.run_module("experiments.accelerator", run_name="__main__")
"""


def passes(folder):
    checks = json.loads((folder / "report.json").read_text())["checks"]
    return {name: found["passed"] for name, found in checks.items()}


def test_it_passes_on_the_cpu_without_the_libraries_of_file_formats(tmp_path):
    names = ["gradients", "conjugate gradient", "fine-tuning", "restore", "sweep of 8"]
    flags = f"--out={tmp_path}", *(f"--only={name}" for name in names)
    outcome = finish(start(sys.executable, "-c", WITHOUT_FORMATS, *flags, cwd=ROOT))
    assert outcome.status == 0, outcome.out + outcome.err
    assert passes(tmp_path) == dict.fromkeys(names, True)
    assert "No accelerator was found" in (tmp_path / "report.md").read_text()


def test_a_wrong_gradient_a_wrong_result_and_a_crash_each_fail_and_the_rest_go_on(
    tmp_path, monkeypatch
):
    gradient, restore = closed_forms.log_barrier_gradient, deepcam_jax.restore
    monkeypatch.setattr(closed_forms, "log_barrier_gradient", lambda atoms: 1.01 * gradient(atoms))
    monkeypatch.setitem(
        vars(deepcam_jax), "restore", lambda *x, **y: restore(*x, **y, strength=0.9)
    )
    monkeypatch.setitem(vars(deepcam_jax), "learn", None)
    expected = {
        "gradients": False,
        "restore": False,
        "Algorithm 2": False,
        "conjugate gradient": True,
    }
    assert report_on(list(expected), tmp_path) == 1
    assert passes(tmp_path) == expected
