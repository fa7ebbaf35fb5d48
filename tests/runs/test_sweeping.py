import csv
import json

import jax
import numpy as np
import pytest
from support import (
    ONE_LAYER,
    TINY,
    assert_same_weights,
    finish,
    start,
    sweep_words,
)

import deepcam_jax
from deepcam_jax import InputError, finetune_preset, load, sweep
from deepcam_jax.data.originals import Originals
from deepcam_jax.runs.members import batch_size, list_members, member_bytes
from deepcam_jax.runs.run_folder import read_history
from deepcam_jax.runs.sweep_data import SweepData

# The last overflows float32, and so diverges. Four devices do not divide five members.
MUS = [1.0, 10.0, 100.0, 1000.0, 1e39]


def assert_agrees(folder, results):
    with (folder / "results.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["status"] for row in rows] == ["done"] * 4 + ["failed"]
    assert "not finite" in rows[-1]["reason"]
    scores = {row["run"]: float(row["held_out_psnr"]) for row in rows[:4]}
    assert list(scores.values()) == sorted(scores.values(), reverse=True)
    assert scores == pytest.approx({one.name: one.held_out_psnr for one in results[:4]}, abs=0.03)


@pytest.fixture(scope="module")
def on_one_device(photo_folder, tmp_path_factory):
    return sweep(
        photo_folder, ONE_LAYER, out=tmp_path_factory.mktemp("sweep"), grid={"cad_mu": MUS}
    )


def test_members_match_lone_runs(on_one_device, photo_folder):
    assert_agrees(on_one_device[0].folder.parent, on_one_device)
    assert len({result.held_out_psnr for result in on_one_device}) == 5
    for result in on_one_device[:4]:
        lone = deepcam_jax.learn(photo_folder, ONE_LAYER.replace(**result.settings))
        assert result.held_out_psnr == pytest.approx(lone.provenance[0]["held_out_psnr"], abs=0.03)
        assert (
            deepcam_jax.load(result.folder).provenance[0]["recipe"] == lone.provenance[0]["recipe"]
        )


def test_another_sweep_is_refused(on_one_device, photo_folder):
    out = on_one_device[0].folder.parent
    with pytest.raises(InputError, match="another sweep"):
        sweep(photo_folder, ONE_LAYER, out=out, grid={"cad_nu": [1, 2]})
    with pytest.raises(InputError, match="seed=0, not 1"):
        sweep(photo_folder, ONE_LAYER.replace(seed=1), out=out, grid={"cad_mu": MUS})


@pytest.mark.parametrize("under_vmap", ["", "1"])
def test_four_devices_agree_with_one(
    on_one_device, photo_folder, tmp_path, under_vmap, monkeypatch
):
    monkeypatch.setenv("DEEPCAM_AS_ACCELERATOR", under_vmap)
    outcome = finish(start(*sweep_words(photo_folder, tmp_path, MUS), "--cpu_devices=4"))
    assert outcome.status == 0, outcome.err
    assert_agrees(tmp_path, on_one_device)
    assert (tmp_path / "results.png").exists()


def test_the_accelerators_vmap_with_two_groups_and_fitted_cads(photo_folder, tmp_path, monkeypatch):
    base, grid = ONE_LAYER, {"fit_steps": [0, 30], "seed": [0, 1]}
    with monkeypatch.context() as patch:
        patch.setenv("DEEPCAM_AS_ACCELERATOR", "1")
        results = sweep(photo_folder, base, out=tmp_path, grid=grid)
    for result in results:
        lone = deepcam_jax.learn(photo_folder, base.replace(**result.settings))
        assert result.held_out_psnr == pytest.approx(lone.provenance[0]["held_out_psnr"], abs=0.03)
    rows = list(csv.DictReader((tmp_path / "summary.csv").read_text().splitlines()))
    assert [row["repeats"] for row in rows] == ["2", "2"]
    for row in rows:
        scores = [
            x.held_out_psnr for x in results if x.settings["fit_steps"] == int(row["fit_steps"])
        ]
        expected = np.mean(scores), np.std(scores, ddof=1)
        assert (float(row["mean"]), float(row["deviation"])) == pytest.approx(expected, abs=1e-4)
    assert (tmp_path / "results.pdf").read_bytes().startswith(b"%PDF")


def test_fine_tuning_is_swept_from_the_command_line(tiny_run, photo_folder, tmp_path, deepcam):
    keys = {"steps": 30, "check_every": 15, "tile_size": 16}
    words = ["sweep", "--model", tiny_run, "--images", photo_folder, "--out", tmp_path, "--set"]
    words += [f"{key}={value}" for key, value in keys.items()]
    deepcam(*words, "--grid", "widths=[4],[5]").assert_refused("the model fixes widths")
    deepcam(*words[:7], "--grid", "seed=0", "--preset", "quick").assert_refused("fine-tuning")
    outcome = deepcam(*words, "--grid", "learning_rate=1,1e-3,1e30")
    assert "learning_rate=1.0 never beat" in outcome.err
    assert outcome.status == 0, outcome.err
    assert "\r" not in outcome.err
    assert "lower learning_rate" in outcome.out.splitlines()[-1]
    lone = deepcam_jax.finetune(tiny_run, photo_folder, finetune_preset(**keys))
    assert_same_weights(load(tmp_path / "learning_rate=0.001"), lone)
    assert f"{lone.provenance[-1]['held_out_psnr']:.4f}" in outcome.out
    words[2] = tmp_path / "learning_rate=0.001"
    deepcam(*words, "--grid", "learning_rate=1,1e-3,1e30").assert_refused("other weights")


def test_an_accelerator_fine_tunes_in_one_batch_and_resumes(
    tiny_run, photo_folder, tmp_path, monkeypatch
):
    base = finetune_preset(steps=30, check_every=15, tile_size=16, whiten=False, optimizer="adam")
    base, seen = base.replace(learning_rate=1e-5), []
    options = {"out": tmp_path, "model": tiny_run, "grid": {"threshold_rate": [0.1, 10]}}

    def stop_when_both_are_halfway(record):
        seen.append(record["step"])
        if seen == [0, 0, 15, 15]:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setenv("DEEPCAM_AS_ACCELERATOR", "1")
        with pytest.raises(KeyboardInterrupt):
            sweep(photo_folder, base, **options, callback=stop_when_both_are_halfway)
        results = sweep(photo_folder, base, **options)
    for result in results:
        lone = []
        recipe = base.replace(**result.settings)
        deepcam_jax.finetune(tiny_run, photo_folder, recipe, callback=lone.append)
        assert read_history(result.folder) == [pytest.approx(one, abs=2e-3) for one in lone]


def test_terms_and_a_beta_rule_reach_each_member(photo_folder, tmp_path):
    def steepest(*vectors):
        return 0.0

    base, seen = ONE_LAYER, []
    changes = {"terms": {"cad.log_barrier": None}, "beta_rule": steepest}
    options = {"out": tmp_path, "grid": {"seed": [0, 1]}}
    sweep(photo_folder, base, **options, **changes, callback=seen.append)
    assert_same_weights(
        load(tmp_path / "seed=1"), deepcam_jax.learn(photo_folder, base.replace(seed=1), **changes)
    )
    own = [record for record in seen if record.pop("member") == "seed=1"]
    assert own == read_history(tmp_path / "seed=1")
    assert json.loads((tmp_path / "sweep.json").read_text())["beta_rule"] == "steepest"
    with pytest.raises(InputError, match="steepest, not stock"):
        sweep(photo_folder, base, **options)


@pytest.mark.parametrize(
    "grid", [{"noise": [0, 20]}, {"sampling_seed": [0, 1]}, {"held_out_share": [0.06, 0.5]}]
)
def test_equal_models_rank_equally_whatever_the_members_learned_from(
    grid, tiny_run, photo_folder, tmp_path
):
    frozen = finetune_preset(steps=1, learning_rate=0, whiten=False, tile_size=16, optimizer="adam")
    first, second = sweep(photo_folder, frozen, model=tiny_run, out=tmp_path, grid=grid)
    own = [read_history(one.folder)[-1]["held_out_psnr"] for one in (first, second)]
    assert abs(own[0] - own[1]) > 0.01
    start_score = load(tiny_run).provenance[0]["held_out_psnr"]
    assert [first.held_out_psnr, second.held_out_psnr] == pytest.approx([start_score] * 2, abs=1e-3)


@pytest.mark.parametrize(
    "grid",
    [{"sampling_seed": range(6)}, {"held_out_share": [0.1, 0.5]}, {"synthesis_size": [3, 5]}],
)
def test_no_member_learns_from_a_pixel_that_ranks_it(grid):
    codes = np.random.default_rng(0).permutation(2**16).astype(np.uint16)
    images = [codes[-144:].reshape(12, 12), *codes[: 20 * 1600].reshape(20, 40, 40)]
    base = TINY.replace(zooms=1, widths=5, held_out_share=0.2)
    ranking = np.concatenate(
        [piece.target.ravel() for piece in Originals(images).pools(base).held_out.pieces]
    )
    members = list_members(base, grid, {}, 1)
    data = SweepData(Originals(images), base, members, splits_apart=False)
    for member in members:
        pieces = data.pools(member.recipe).training.pieces
        assert not np.isin(
            np.concatenate([piece.target.ravel() for piece in pieces]), ranking
        ).any()


def test_random_search_is_seeded_and_log_uniform():
    members = list_members(TINY, {}, {"ridge": (1e-8, 1e-4)}, 300)
    exponents = np.log10([member.recipe.ridge for member in members])
    assert np.percentile(exponents, [0, 25, 50, 75, 100]) == pytest.approx(
        [-8, -7, -6, -5, -4], abs=0.35
    )
    assert members[:5] == list_members(TINY, {}, {"ridge": (1e-8, 1e-4)}, 5)


@pytest.mark.parametrize(
    ("count", "fitting", "size"), [(5, 9, 6), (16, 2, 4), (9, 4, 6), (3, 0.01, 2)]
)
def test_batches_fit_the_budget_and_divide_among_devices(count, fitting, size):
    budget = 2 * (fitting + 0.1) * member_bytes(TINY) / 2**30
    assert batch_size(TINY, count, jax.devices() * 2, budget) == size


def test_keys_with_no_effect_and_a_member_under_bicubic_are_named(photo_folder, tmp_path, caplog):
    recipe = ONE_LAYER.replace(fit_rate=0.1)
    deepcam_jax.sweep(photo_folder, recipe, out=tmp_path, grid={"ridge": [1e-6, 100]})
    assert "with fit_steps=0, fit_rate can have no effect" in caplog.text
    assert "ridge=100.0 is no better than bicubic" in caplog.text
    assert caplog.text.count("no better") == 1
