import errno
import json
import shutil
import tracemalloc

import numpy as np
import pytest
from PIL import Image
from support import (
    DEEPCAM,
    TINY,
    TINY_FLAGS,
    assert_same_weights,
    kill_when,
    photographs,
    start,
    unseen,
)

import deepcam_jax
from deepcam_jax import InputError, Recipe, learn, load
from deepcam_jax.data.originals import Originals
from deepcam_jax.descent import loop
from deepcam_jax.runs.run_folder import RunFolder, read_history


def gain_over_bicubic(model):
    ours, bicubic = (
        deepcam_jax.evaluate(m, [unseen()], scale=model.scale) for m in (model, "bicubic")
    )
    return ours["mean"]["psnr"] - bicubic["mean"]["psnr"]


def test_a_run_beats_bicubic_and_leaves_its_records(tiny_run):
    assert gain_over_bicubic(load(tiny_run)) > 0.5
    config = json.loads((tiny_run / "config.json").read_text())
    assert Recipe.from_dict(config["recipe"]) == TINY
    assert "jax" in config["versions"]
    stages = [record["stage"] for record in read_history(tiny_run)]
    assert stages == ["ipad", "cad", "cad_thresholds"] * 2 + ["synthesis"]


def test_layers_have_the_papers_structure(tiny_run):
    model = load(tiny_run)
    (first, second), (_, last) = model.architecture.ipad_atoms, model.parameters.layers
    assert not last.atoms[:second, :, :, first:].any()
    assert not last.thresholds[:second].any()
    assert last.thresholds[second:].all()
    np.testing.assert_allclose(np.sum(last.atoms**2, axis=(1, 2, 3)), 1, atol=0.02)


def test_the_printed_method_at_x3_with_even_filters(tmp_path):
    small = {"scale": 3, "widths": 8, "filter_sizes": 2, "synthesis_size": 3, "ipad_rhos": (0, 0.1)}
    recipe = deepcam_jax.preset(
        "printed", **small, batches=2, batch_patches=1000, cad_rhos=1, synthesis_samples=1
    )
    assert gain_over_bicubic(learn(photographs(), recipe, out=tmp_path)) > 0.2
    (search,) = (
        record for record in read_history(tmp_path) if record["stage"] == "ipad_thresholds"
    )
    assert search["chosen"] == 0


def test_new_values_change_the_model_and_compile_nothing(tiny_run, photo_folder, compilations):
    changes = {
        "seed": 1,
        "cad_mu": 3,
        "cad_nu": 7,
        "ipad_kappa": 20,
        "cad_upsilon": 1,
        "ridge": 1e-5,
    }
    with compilations() as events:
        model = learn(photo_folder, TINY.replace(**changes))
    assert events == []
    assert not np.allclose(model.parameters.synthesis, load(tiny_run).parameters.synthesis)


@pytest.mark.slow
def test_only_greedy_descends_and_it_leaves_the_ipad_alone(tiny_run, photo_folder, monkeypatch):
    greedy, plain = learn(photo_folder, TINY.replace(fit_steps=300)), load(tiny_run)
    assert greedy.provenance[0]["held_out_psnr"] > plain.provenance[0]["held_out_psnr"] + 0.05
    np.testing.assert_array_equal(
        greedy.parameters.layers[0].atoms[:3], plain.parameters.layers[0].atoms[:3]
    )
    np.testing.assert_allclose(deepcam_jax.upscale(np.full((5, 5), 0.7), greedy), 0.7, atol=1e-4)
    monkeypatch.delattr(loop, "tile_gradient")
    assert_same_weights(learn(photo_folder, TINY), plain)


def test_a_killed_run_resumes_to_the_same_model(tiny_run, photo_folder, tmp_path):
    process = start(*DEEPCAM, "train", "--images", photo_folder, "--out", tmp_path, *TINY_FLAGS)
    kill_when(process, (tmp_path / "checkpoint.safetensors").exists)
    assert not (tmp_path / "model.safetensors").exists()
    assert_same_weights(learn(photo_folder, TINY, out=tmp_path), load(tiny_run))
    assert read_history(tmp_path) == read_history(tiny_run)


def test_memory_stays_level_with_ten_times_the_images():
    def peak(count):
        images = (
            np.random.default_rng(i).integers(0, 256, (150, 150), np.uint8) for i in range(count)
        )
        tracemalloc.start()
        Originals(images).pools(TINY.replace(pool_pixels=300_000))
        result = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return result

    peak(2)
    assert peak(300) < 1.25 * peak(30)


def test_small_and_broken_images_are_skipped_with_a_count(
    photo_folder, tiny_run, tmp_path, deepcam
):
    images = shutil.copytree(photo_folder, tmp_path / "images")
    for name in "ab":
        Image.fromarray(unseen()[:9]).save(images / f"{name}.png")
    (images / "broken.jpg").write_bytes(b"")
    outcome = deepcam("train", "--images", images, "--out", tmp_path / "run", *TINY_FLAGS)
    assert "2 smaller than a super-patch" in outcome.err
    assert "broken.jpg" in outcome.err
    assert_same_weights(load(tmp_path / "run"), load(tiny_run))


@pytest.mark.parametrize(
    ("images", "cause"),
    [
        ([np.full((90, 90), 0.3)] * 3, "3 flat"),
        ([np.eye(8)], "1 smaller"),
        ([np.eye(16)], "too small"),
        ([], "too little"),
    ],
)
def test_nothing_to_learn_from_is_an_error_and_writes_nothing(tmp_path, images, cause):
    with pytest.raises(InputError, match=cause):
        learn(images, TINY, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("setting", "cure"),
    [
        ("widths=9,25,4", "at least 6"),
        ("ipad_atoms=1,3,5", "at least 2"),
        ("cad_kapa=1", "cad_kappa"),
        ("cad_mu=nan", "finite number"),
        ("batches=2.5", "whole number"),
        ("ridge=-1", "at least 0"),
        ("sparsity=square", "squared"),
        ("filter_sizes=3,3", "one a layer"),
        ("widths", "key=value"),
    ],
)
def test_a_bad_recipe_is_refused_before_the_images_are_read(deepcam, tmp_path, setting, cure):
    deepcam("train", "--images", "nowhere", "--out", tmp_path, "--set", setting).assert_refused(
        cure
    )


def test_a_folder_of_another_run_is_refused(tiny_run, photo_folder):
    with pytest.raises(InputError, match=r"cad_mu=[\d.]+, not 5"):
        learn(photo_folder, TINY.replace(cad_mu=5), out=tiny_run)
    with pytest.raises(InputError, match="other images"):
        learn(photographs()[:2], TINY, out=tiny_run)
    with pytest.raises(InputError, match="in use"):
        learn(photo_folder, TINY, out=photo_folder)
    with (
        RunFolder(tiny_run, "train", TINY).opened(),
        pytest.raises(InputError, match="another process"),
    ):
        learn(photo_folder, TINY, out=tiny_run)


def test_a_file_system_without_locks_gets_a_warning_and_no_stale_lock(
    tiny_run, photo_folder, tmp_path, monkeypatch, caplog
):
    def unsupported(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", unsupported)
    (tmp_path / ".lock").write_text("left by a killed process")
    assert_same_weights(learn(photo_folder, TINY, out=tmp_path), load(tiny_run))
    assert "no locks" in caplog.text
