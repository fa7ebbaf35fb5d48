"""The docs: their site, their commands, and their examples, run as they are printed."""

import importlib
import re
import runpy
import shlex
import sys

import numpy as np
import pytest
import tifffile
from PIL import Image
from support import ROOT, finish, start

import deepcam_jax
from experiments.tables import PAGES


def page(name):
    return (ROOT / name).read_text("utf-8")


def blocks(language, text):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def run(example):
    names = {}
    exec(example, names)
    return names


def test_the_site_builds_with_no_warning_and_has_every_public_name(tmp_path):
    strictly = "--quiet", "--fail-on-warning", "--conf-dir", ROOT / "docs"
    outcome = finish(start(sys.executable, "-m", "sphinx", *strictly, ROOT, tmp_path))
    assert outcome.status == 0, outcome.err
    entries = re.findall(r'id="(?:module-)?(deepcam_jax[\w.]*)"', page(tmp_path / "docs/api.html"))
    first_cells = " ".join(re.findall(r"^\| (`.*?) \|", page("docs/python.md"), re.MULTILINE))
    names = {*re.findall(r"`(\w+)", re.sub(r"`(,| |$)", " ", first_cells)), *deepcam_jax.__all__}
    names |= {"convgoal", "Status", "Solution", "Spheres", "TERMS", "correlate", "adjoint"}
    names |= {"init", "step", "minimize", "objective", "solve", "Baseline", "from_dict", "levels"}
    assert not names - {entry.rpartition(".")[2] for entry in entries}


def test_the_version_is_one_everywhere():
    assert f"\nversion: {deepcam_jax.__version__}\n" in page("CITATION.cff")
    assert re.findall("## (.*)", page("CHANGELOG.md"))[0] == deepcam_jax.__version__


def test_each_command_in_the_docs_has_only_flags_that_exist():
    text = "".join(map(page, PAGES))
    lines = re.findall(r"\bdeepcam (\w+)(.*)", "".join(blocks("sh", text)))
    lines += re.findall(r"`deepcam (\w+)( [^`]*)`", text)
    assert len(lines) > 30
    for command, rest in lines:
        if command != "COMMAND":
            flags = importlib.import_module(f"deepcam_jax.commands.{command}").FLAGS
            assert set(re.findall(r" --(\w+)", rest)) <= set(flags), rest


def test_the_readmes_command_restores_its_example(deepcam, tmp_path, monkeypatch):
    _, command, source, target, *flags = shlex.split(blocks("sh", page("README.md"))[1])[3:]
    monkeypatch.chdir(tmp_path)
    assert f"removed in {target}.check.png" in deepcam(command, ROOT / source, target, *flags).err
    before, after = (np.float64(tifffile.imread(one)) for one in (ROOT / source, target))
    assert np.diff(after).std() < 0.6 * np.diff(before).std()
    assert (tmp_path / f"{target}.check.png").exists()


def test_the_readmes_use_of_the_solver():
    names = run(*blocks("python", page("README.md")))
    derived = names["closed_forms"].log_barrier_gradient(names["atoms"])
    np.testing.assert_allclose(names["automatic"], derived, atol=1e-6)
    assert names["solution"].value < names["solution"].history[0]


@pytest.mark.slow
def test_a_new_term_gives_a_working_model():
    names = run(*blocks("python", page("docs/extending.md")))
    model, unseen = names["model"], [names["data"].astronaut()]
    assert model.provenance[0]["terms"] == {"sparsity": "l1"}
    ours, bicubic = (deepcam_jax.evaluate(x, unseen)["mean"]["psnr"] for x in (model, "bicubic"))
    assert ours > bicubic + 1


@pytest.mark.slow
def test_a_new_beta_rule_beats_steepest_descent_and_a_loop_finds_the_least_eigenvalue():
    names = run(page("docs/examples/own_solver.py"))
    assert names["ours"].value < names["steepest"].value
    np.testing.assert_allclose(names["state"].value, 1, atol=1e-4)


def test_filters_on_the_stiefel_manifold_stay_orthonormal_and_improve_on_their_start():
    names = run(page("docs/examples/stiefel.py"))
    solution, atoms = names["solution"], np.asarray(names["solution"].point)
    np.testing.assert_allclose(atoms @ atoms.T, np.eye(8), atol=1e-5)
    assert solution.value < solution.history[0]
    assert np.abs(atoms @ np.ones(9)).max() < 0.1  # as the DCT's are, and no random start's


def test_a_new_source_of_examples_decides_the_scale_and_takes_colour():
    model = run(*blocks("python", page("BUILD.md")))["model"]
    assert model.provenance[0]["held_out_psnr"] > model.provenance[0]["untouched_psnr"]
    assert deepcam_jax.restore(np.zeros((9, 9, 3)), model).shape == (9, 9, 3)


def test_learned_filters_denoise():
    names = run(page("docs/examples/signal_prior.py"))
    after, before = (np.std(names[name] - names["clean"]) for name in ("denoised", "noisy"))
    assert after < 0.5 * before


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


@pytest.mark.slow
def test_the_weight_of_a_new_term_is_swept(example):
    scores = [member.held_out_psnr for member in example("term_weight")["members"]]
    assert len(set(scores)) == 3


@pytest.mark.slow
def test_both_priors_inpaint_better_than_scikit_image(example):
    scores = example("inpainting")["scores"]
    assert min(scores["learned filters"], scores["the denoiser"]) > scores["biharmonic"]


def test_the_page_on_inverse_problems_deblurs():
    names = run("\n".join(blocks("python", page("docs/inverse.md"))))
    assert np.std(names["filled"] - names["truth"]) < 0.3 * np.std(names["truth"])
    after = np.std(names["sharp"] - names["truth"][3:-3, 3:-3])
    assert after < 0.7 * np.std(names["measured"] - names["truth"][3:-3, 3:-3])


@pytest.mark.slow
@pytest.mark.parametrize("library", ["scico", "deepinv"])
def test_other_libraries_deblur_with_our_denoiser(library):
    pytest.importorskip(library)
    names = run(page(f"docs/examples/with_{library}.py"))
    assert names["after"] > names["before"] + 4
