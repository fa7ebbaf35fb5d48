"""Pairs as microscopists take them, learned from the shipped denoiser."""

import json

import numpy as np
import pytest
import scipy.ndimage
import tifffile
from support import assert_same_weights, cells, photographs

from deepcam_jax import (
    InputError,
    evaluate,
    finetune,
    finetune_preset,
    learn,
    load,
    preset,
    restore,
)
from deepcam_jax.runs.setup import Request, set_up

SHORT_KEYS = {
    "steps": 4,
    "learning_rate": 1e-5,
    "batch_tiles": 1,
    "tile_size": 12,
    "optimizer": "adam",
}
SHORT = preset("pairs", **SHORT_KEYS)


def stack_pair(seed):
    """ZCYX, with empty ends, hot pixels, an offset, and a gain for each channel and each stack."""
    rng = np.random.default_rng(seed)
    scene = np.array([[cells(seed + c, 96) * z for c in (0, 50)] for z in (0, 1, 0)]) + 0.05
    exposures = np.array([[[20]], [[200]]]) * (1 + seed % 3)
    frame = 4 * rng.poisson(scene * exposures) + 1600
    hot = np.where(rng.random(frame.shape) < 5e-4, 60_000, frame)
    return (
        np.uint16(2000 * scene + rng.normal(100, 2, scene.shape)),
        np.uint16(hot),
        np.uint16(frame),
    )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stacks")
    for seed in range(3):
        names = f"clean/f{seed}_high_500ms.tif", f"noisy/f{seed}_low_20ms.tif"
        for name, stack in zip(names, stack_pair(seed), strict=False):
            (folder / name).parent.mkdir(exist_ok=True)
            tifffile.imwrite(folder / name, stack, imagej=True, metadata={"axes": "ZCYX"})
    return folder


@pytest.mark.slow
def test_awkward_pairs_give_a_model_that_gains_in_each_channel(folder, deepcam):
    flags = [f"--set={key}={value}" for key, value in SHORT_KEYS.items()]
    words = "--images", folder / "clean", "--inputs", folder / "noisy", "--out", folder / "run"
    outcome = deepcam("train", *words, *flags)
    assert outcome.status == 0, outcome.err
    assert json.loads((folder / "run/config.json").read_text())["recipe"]["start"] == "microscope"
    assert "--preset pairs" in load(folder / "run").provenance[-1]["command"]
    assert deepcam("train", *words, "--recipe", folder / "run").status == 0

    # No exposure is usual, so the output keeps the units of its input.
    truth, hot, frame = stack_pair(4)
    expected = (truth - 100.0) / 2000 * 8 * np.array([[[20]], [[200]]]) + 1600
    output = restore(hot, folder / "run", axes="ZCYX")
    before, after = (np.mean((x - expected) ** 2, axis=(0, 2, 3)) for x in (frame, output))
    assert (after < before / 2).all()
    scored = evaluate(folder / "run", truth, inputs=hot, axes="ZCYX", value_range=(0, 1))["images"]
    assert scored["0#2"]["psnr"] == pytest.approx(
        -10 * np.log10(np.mean((output[1] - 1.0 * truth[1]) ** 2)), abs=0.1
    )
    with pytest.raises(InputError, match="brightness of 2 bands"):
        restore(frame[1, 0], folder / "run")
    lowered = restore(frame - 1600, folder / "run", axes="ZCYX", dtype="float32")
    np.testing.assert_allclose(
        lowered + 1600, restore(frame, folder / "run", axes="ZCYX"), atol=0.6
    )


@pytest.mark.slow
def test_one_odd_exposure_leaves_the_outputs_in_the_units_of_the_truths():
    rng, scenes = np.random.default_rng(0), [cells(seed, 96) + 0.05 for seed in range(6)]
    truths = [np.uint16(2000 * scene + 100) for scene in scenes]
    inputs = [
        np.uint16(4 * rng.poisson(light * scene) + 1600)
        for light, scene in zip((40, 40, 120, 40, 40, 40), scenes, strict=True)
    ]
    output = restore(inputs[5], learn(truths[:5], SHORT, inputs=inputs[:5]))
    np.testing.assert_allclose(np.polyfit(scenes[5].ravel(), output.ravel(), 1), (2000, 100), 0.1)


@pytest.mark.parametrize("seed", range(4))
def test_aligned_pairs_of_dim_smooth_stacks_are_accepted_and_shifted_ones_are_not(seed):
    rng = np.random.default_rng(seed)
    field = scipy.ndimage.gaussian_filter(rng.normal(size=(30, 128, 128)), (3, 5, 5)).clip(0)
    truth = np.float32(8 * field / field.max() + 0.2)
    noisy = np.float32(rng.poisson(truth))
    assert set_up(Request(truth, noisy, "ZYX"), None)[2].start == "microscope"
    with pytest.raises(InputError, match="are shifted"):
        set_up(Request(truth, np.roll(noisy, 6, axis=2), "ZYX"), None)


@pytest.mark.parametrize(("dtype", "gain"), [(np.uint8, 4), (np.uint16, 400)])
def test_a_learned_model_takes_any_type_and_range_and_names_no_file(tmp_path, dtype, gain):
    scene = 40 * cells(side=192) + 2
    frame = np.uint8(3 * np.random.default_rng(0).poisson(scene))
    truths, inputs = tmp_path / "Patient4711_high.tif", tmp_path / "Patient4711_low.tif"
    tifffile.imwrite(truths, (gain * scene).round().astype(dtype))
    tifffile.imwrite(inputs, frame)
    model = learn(truths, SHORT, inputs=inputs, out=tmp_path / "run")
    assert b"Patient" not in (tmp_path / "run/model.safetensors").read_bytes()
    output = restore(frame, model, dtype="float32")
    assert output.mean() == pytest.approx(gain * scene.mean(), rel=0.02)
    for other in (np.float32(frame), np.uint16(frame)):
        np.testing.assert_allclose(restore(other, model), output, atol=0.51)
    brighter = restore(np.float32(frame) * 1000, model)
    np.testing.assert_allclose(
        brighter - brighter.mean(), 1000 * (output - output.mean()), atol=gain
    )


def test_colour_photographs_start_from_nothing(pair_folders):
    request = Request(pair_folders / "clean", pair_folders / "noisy")
    assert set_up(request, None)[2].start == "identity"


@pytest.mark.slow
def test_sparse_beads_keep_their_light_or_there_is_a_warning(caplog):
    rng = np.random.default_rng(0)
    beads = scipy.ndimage.gaussian_filter(1.0 * (rng.random((9, 96, 96)) < 1e-3), (0, 1.5, 1.5))
    truths, inputs = np.uint16(2e4 * beads + 100), np.uint16(rng.poisson(400 * beads + 2) * 4 + 100)
    output = restore(inputs[8], learn(list(truths[:8]), SHORT, inputs=list(inputs[:8])))
    near = scipy.ndimage.maximum_filter(beads[8], 5) > 1e-3
    assert np.sum(output[near] - 100.0) == pytest.approx(np.sum(truths[8][near] - 100.0), rel=0.1)
    assert "keeps only" not in caplog.text

    smoother = load("bicubic", 1)
    synthesis = np.full((1, 5, 5, 1), 1 / 100, np.float32)
    dimmer = type(smoother)(
        smoother.architecture, smoother.parameters._replace(synthesis=synthesis)
    )
    recipe = finetune_preset(steps=1, learning_rate=0, whiten=False, keep_flat=False)
    finetune(dimmer, list(truths), recipe, inputs=list(inputs))
    assert "keeps only 2" in caplog.text


def test_pairs_that_the_denoiser_does_not_help_start_from_nothing():
    truths = [image[..., 1] / 255 for image in photographs()[1:]]
    blurred = [scipy.ndimage.gaussian_filter(truth, 1.5) for truth in truths]
    assert set_up(Request(truths, blurred), None)[2].start == "identity"


@pytest.mark.slow
def test_the_shipped_recipe_runs_and_resumes(tmp_path):
    sizes = {"widths": (6, 6, 6), "pooling": (1, 2, 1), "steps": 4, "check_every": 2}
    recipe = preset("microscope", **sizes, batch_tiles=1, tile_size=12, optimizer="adam")

    def stop(record):
        if record["step"]:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        learn(photographs(), recipe, out=tmp_path, callback=stop)
    model = learn(photographs(), recipe, out=tmp_path)
    assert_same_weights(model, learn(photographs(), recipe))
    assert [*map(type, model.steps)] == [*map(type, load("microscope").steps)]
