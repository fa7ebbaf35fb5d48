"""Files written by each released format must open in every later release. Never remake them."""

import json
import shutil

import numpy as np
import pytest
import tifffile
from support import ROOT, assert_same_weights, random_model

import deepcam_jax
from deepcam_jax import FinetuneRecipe, Recipe
from deepcam_jax.runs.run_folder import read_history

FORMAT_1 = ROOT / "tests" / "formats" / "1"


def test_a_model_gives_the_output_that_it_gave_then():
    record = json.loads((FORMAT_1 / "output.json").read_text())
    model = deepcam_jax.load(FORMAT_1 / "finished")
    np.testing.assert_allclose(
        deepcam_jax.upscale(np.array(record["input"]), model), record["output"], atol=1e-5
    )
    assert (
        model.provenance[0]["held_out_psnr"]
        == read_history(FORMAT_1 / "finished")[-1]["held_out_psnr"]
    )


@pytest.mark.parametrize("name", ["killed-train", "killed-finetune"])
def test_an_unfinished_run_resumes(tmp_path, name):
    run, images = shutil.copytree(FORMAT_1 / name, tmp_path / name), FORMAT_1 / "camera.png"
    before, recipe = read_history(run), json.loads((run / "config.json").read_text())["recipe"]
    if name == "killed-train":
        deepcam_jax.learn(images, Recipe.from_dict(recipe), out=run)
    else:
        deepcam_jax.finetune(
            FORMAT_1 / "finished", images, FinetuneRecipe.from_dict(recipe), out=run
        )
    after = read_history(run)
    assert deepcam_jax.load(run).architecture.ipad_atoms == (3,)  # today's rule gives 4
    assert after[: len(before)] == before
    assert len(after) == len(before) + 1
    assert (
        after[-1]["held_out_psnr"]
        > deepcam_jax.load(FORMAT_1 / "finished").provenance[0]["held_out_psnr"] - 0.1
    )


def test_an_unfinished_sweep_resumes(tmp_path):
    """Of its four members, one had finished, one had failed, one had a layer and one nothing."""
    folder = shutil.copytree(FORMAT_1 / "killed-sweep", tmp_path / "sweep")
    base = Recipe.from_dict(json.loads((folder / "sweep.json").read_text())["recipe"])
    before = {name: read_history(folder / name) for name in ("cad_mu=10.0", "cad_mu=30.0")}
    for mus in ([10, 1e39, 30, 100], [10, 1e39, 30, 100, 300]):
        *done, failed = deepcam_jax.sweep(
            FORMAT_1 / "camera.png", base, out=folder, grid={"cad_mu": mus}
        )
        assert (failed.name, failed.held_out_psnr) == ("cad_mu=1e+39", None)
        assert {deepcam_jax.load(folder / x).architecture.ipad_atoms for x in before} == {(3,)}
        scores = [read_history(one.folder)[-1]["held_out_psnr"] for one in done]
        assert [one.held_out_psnr for one in done] == pytest.approx(scores)
    for name, history in before.items():
        assert read_history(folder / name)[: len(history)] == history


FORMAT_2, CAMERA = FORMAT_1.with_name("2"), FORMAT_1 / "camera.png"


def test_a_model_with_channels_a_fold_and_ranges_gives_the_output_that_it_gave_then():
    record = json.loads((FORMAT_2 / "output.json").read_text())
    output = deepcam_jax.restore(np.float32(record["input"]), FORMAT_2 / "finished")
    np.testing.assert_allclose(output, record["output"], atol=0.01)  # of about 1000


@pytest.mark.parametrize(
    ("name", "kind"), [("killed-deep", Recipe), ("killed-finetune", FinetuneRecipe)]
)
def test_an_unfinished_run_of_format_2_ends_as_it_would_have(tmp_path, name, kind):
    run = shutil.copytree(FORMAT_2 / name, tmp_path / name)
    before, config = read_history(run), json.loads((run / "config.json").read_text())
    model = deepcam_jax.learn(CAMERA, kind.from_dict(config["recipe"]), out=run)
    assert read_history(run)[: len(before)] == before
    expected = json.loads((FORMAT_2 / "output.json").read_text())[name]
    assert model.provenance[-1]["held_out_psnr"] == pytest.approx(expected, abs=0.1)


def test_an_unfinished_sweep_of_format_2_resumes(tmp_path):
    """Of its two members, one had finished and one had a layer."""
    folder = shutil.copytree(FORMAT_2 / "killed-sweep", tmp_path / "sweep")
    base = Recipe.from_dict(json.loads((folder / "sweep.json").read_text())["recipe"])
    results = deepcam_jax.sweep(CAMERA, base, out=folder, grid={"fit_tiles": [2, 4]})
    expected = json.loads((FORMAT_2 / "output.json").read_text())["killed-sweep"]
    assert {one.name: one.held_out_psnr for one in results} == pytest.approx(expected, abs=0.1)
    for name in expected:
        before = read_history(FORMAT_2 / "killed-sweep" / name)
        assert read_history(folder / name)[: len(before)] == before


def test_an_unfinished_run_of_format_2_on_a_stack_keeps_its_split(tmp_path):
    run = shutil.copytree(FORMAT_2 / "killed-stack", tmp_path / "run")
    recipe = FinetuneRecipe.from_dict(json.loads((run / "config.json").read_text())["recipe"])
    model = deepcam_jax.learn(FORMAT_2 / "stack.tif", recipe, out=run)
    expected = json.loads((FORMAT_2 / "output.json").read_text())["killed-stack"]
    assert model.provenance[-1]["held_out_psnr"] == pytest.approx(expected, abs=1e-3)


FORMAT_3 = FORMAT_1.with_name("3")
CLEAN, NOISY = FORMAT_3 / "clean.tif", FORMAT_3 / "noisy.tif"
RECORD_3 = json.loads((FORMAT_3 / "output.json").read_text())


def copied_with_recipe(name, folder, config="config.json"):
    copy = shutil.copytree(FORMAT_3 / name, folder / name)
    return copy, FinetuneRecipe.from_dict(json.loads((copy / config).read_text())["recipe"])


def test_a_model_with_scales_neighbours_and_noise_maps_gives_the_output_that_it_gave_then():
    movie = tifffile.imread(NOISY)
    output = deepcam_jax.restore(movie, FORMAT_3 / "finished", axes="TYX", dtype="float32")
    np.testing.assert_allclose(output[:, 20, 18:24], RECORD_3["output"], atol=0.02)  # of about 120


def test_an_unfinished_run_and_sweep_of_format_3_end_as_they_would_have(tmp_path):
    run, recipe = copied_with_recipe("killed-pairs", tmp_path)
    records = []
    deepcam_jax.learn(CLEAN, recipe, inputs=NOISY, out=run, callback=records.append)
    assert [one["step"] for one in records] == [8]
    assert records[0]["held_out_psnr"] == pytest.approx(RECORD_3["killed-pairs"], abs=0.01)
    folder, base = copied_with_recipe("killed-sweep", tmp_path, "sweep.json")
    members = deepcam_jax.sweep(CLEAN, base, inputs=NOISY, out=folder, grid={"steps": [4, 8]})
    scores = {one.name: one.held_out_psnr for one in members}
    assert scores == pytest.approx(RECORD_3["killed-sweep"], abs=0.01)


@pytest.mark.slow
def test_an_unfinished_run_of_format_3_on_noisy_data_alone_ends_as_it_would_have(tmp_path):
    run, recipe = copied_with_recipe("killed-noisy", tmp_path)
    records = []
    options = {"inputs": NOISY, "out": run, "callback": records.append}
    deepcam_jax.finetune(FORMAT_3 / "finished", None, recipe, **options)
    assert [one["step"] for one in records] == [8]
    # The loss rests on the noise, which is measured with today's shipped denoiser.
    assert records[0]["held_out_loss"] == pytest.approx(RECORD_3["killed-noisy"], rel=0.05)


def as_begun_from(name, fingerprint, run):
    """Rewrites a sample, since a checkpoint of a shipped model would take megabytes."""
    config = json.loads((run / "config.json").read_text())
    config["recipe"]["start"], config["inputs"]["weights"] = name, fingerprint
    config["recipe"]["filter_sizes"] *= 3  # as a run from a model has them
    (run / "config.json").write_text(json.dumps(config))


def test_a_run_from_the_microscope_of_format_3_goes_on_under_the_same_command(tmp_path, deepcam):
    run, _ = copied_with_recipe("killed-pairs", tmp_path)
    as_begun_from("microscope", "0" * 64, run)
    before = read_history(run)
    for _ in range(2):
        outcome = deepcam("train", "--images", CLEAN, "--inputs", NOISY, "--out", run)
        assert outcome.status == 0, outcome.err
    *earlier, last = read_history(run)
    assert earlier == before
    assert last["held_out_psnr"] == pytest.approx(RECORD_3["killed-pairs"], abs=0.01)


def test_runs_that_began_from_a_shipped_model_outlive_its_better_weights(tmp_path, monkeypatch):
    keys = {"steps": 2, "check_every": 1, "batch_tiles": 1, "tile_size": 8, "whiten": False}
    recipe = FinetuneRecipe(**keys, optimizer="adam", learning_rate=1e-6, keep_flat=False)
    monkeypatch.setattr("deepcam_jax.model.shipped.PRETRAINED", tmp_path)

    def kill(record):
        if record["step"] == 1:
            raise KeyboardInterrupt

    deepcam_jax.save(random_model(seed=1), tmp_path / "best-x2.safetensors")
    with pytest.raises(KeyboardInterrupt):
        deepcam_jax.finetune("best-x2", CAMERA, recipe, out=tmp_path / "run", callback=kill)
    unbroken = deepcam_jax.finetune("best-x2", CAMERA, recipe)
    deepcam_jax.save(random_model(seed=2), tmp_path / "best-x2.safetensors")
    with pytest.raises(deepcam_jax.InputError, match="other weights"):
        deepcam_jax.finetune(random_model(seed=3), CAMERA, recipe, out=tmp_path / "run")
    assert_same_weights(
        deepcam_jax.finetune("best-x2", CAMERA, recipe, out=tmp_path / "run"), unbroken
    )
