import numpy as np
import pytest
from support import assert_same_weights

import deepcam_jax
from deepcam_jax import InputError, finetune, finetune_preset, load
from deepcam_jax.descent.loop import learning_rates
from deepcam_jax.runs.run_folder import RunFolder, read_history

SHORT = finetune_preset(steps=150, check_every=50, tile_size=16)


def test_it_improves_stays_flat_and_resumes_to_the_same_model(
    tiny_run, photo_folder, tmp_path, monkeypatch, caplog
):
    tuned = finetune(tiny_run, photo_folder, SHORT)
    before, after = (record["held_out_psnr"] for record in tuned.provenance)
    assert after > before + 0.03
    assert "never beat" not in caplog.text
    np.testing.assert_allclose(deepcam_jax.upscale(np.full((5, 5), 0.9), tuned), 0.9, atol=1e-4)

    def save_and_die(*arguments, save=RunFolder.save_checkpoint):
        save(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(RunFolder, "save_checkpoint", save_and_die)
        finetune(tiny_run, photo_folder, SHORT, out=tmp_path)
    assert [record["step"] for record in read_history(tmp_path)] == [0, 50]
    assert_same_weights(finetune(tiny_run, photo_folder, SHORT, out=tmp_path), tuned)
    with pytest.raises(InputError, match="other weights"):
        finetune(tuned, photo_folder, SHORT, out=tmp_path)


def test_the_start_is_kept_if_nothing_beats_it(tiny_run, photo_folder, caplog):
    tuned = finetune(tiny_run, photo_folder, SHORT.replace(steps=20, learning_rate=1))
    np.testing.assert_allclose(
        tuned.parameters.synthesis, load(tiny_run).parameters.synthesis, atol=1e-4
    )
    assert "never beat the model that it started from" in caplog.text


def test_the_last_weights_are_kept_on_request_though_they_are_worse(tiny_run, photo_folder, caplog):
    recipe, records = SHORT.replace(steps=20, learning_rate=1, keep_best=False), []
    tuned = finetune(tiny_run, photo_folder, recipe, callback=records.append)
    first, last = (record["held_out_psnr"] for record in records)
    assert tuned.provenance[-1]["held_out_psnr"] == last < first
    assert np.abs(tuned.parameters.synthesis - load(tiny_run).parameters.synthesis).max() > 0.01
    assert "never beat" not in caplog.text


def test_divergence_is_an_error_and_writes_no_model(tiny_run, photo_folder, tmp_path):
    with pytest.raises(InputError, match="learning_rate"):
        finetune(tiny_run, photo_folder, SHORT.replace(steps=3, learning_rate=1e30), out=tmp_path)
    assert not (tmp_path / "model.safetensors").exists()


def test_from_scratch_on_the_command_line(photo_folder, tmp_path, deepcam):
    words = ["finetune", "--images", photo_folder, "--out", tmp_path, "--preset", "best-x3"]
    sizes = [
        "--set",
        "widths=4",
        "filter_sizes=3",
        "steps=100",
        "batch_tiles=1",
        "jpeg_quality=80,90",
    ]
    deepcam(*words, *sizes, "--model", "best-x3").assert_refused("its own model")
    assert deepcam(*words, *sizes).status == 0
    first, last = (record["held_out_psnr"] for record in read_history(tmp_path))
    assert last > first + 0.3


def test_the_papers_schedule():
    np.testing.assert_allclose(
        learning_rates("staircase", 1e-3, 10), np.repeat(np.logspace(-3, -7, 5), 2)
    )
