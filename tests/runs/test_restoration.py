"""Learning from pairs, in any channels and any range."""

import json

import numpy as np
import pytest
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio
from support import ONE_LAYER, assert_same_weights, noisy, photographs, unseen

import deepcam_jax
from deepcam_jax import InputError, evaluate, learn, load, preset, restore
from deepcam_jax.images import color
from deepcam_jax.images.resize import shrink
from deepcam_jax.recipes.ipad_rule import lost_rank
from deepcam_jax.recipes.presets import PRESETS

SHORT_KEYS = {"widths": 24, "steps": 160, "check_every": 80, "batch_tiles": 2, "tile_size": 12}
SHORT_FLAGS = [f"--set={key}={value}" for key, value in SHORT_KEYS.items()]
SHORT = preset("restore", **SHORT_KEYS)
GRAYS = [color.luma(color.to_float(image)) for image in [*photographs(), unseen()]]


def gain(model, truth, given):
    psnrs = [peak_signal_noise_ratio(truth, one) for one in (restore(given, model), given)]
    return psnrs[0] - psnrs[1]


@pytest.mark.slow
def test_two_folders_give_a_restored_picture(pair_folders, tmp_path, deepcam):
    folders = ["--images", pair_folders / "clean", "--inputs", pair_folders / "noisy"]
    run, given, output = tmp_path / "run", pair_folders / "noisy/0_real.png", tmp_path / "out.png"
    outcome = deepcam("train", *folders, "--out", run, *SHORT_FLAGS)
    assert outcome.status == 0, outcome.err
    assert "dB for doing nothing" in outcome.out
    record = load(run).provenance[0]
    assert record["untouched_psnr"] == pytest.approx(20 * np.log10(255 / 12), abs=0.3)
    assert record["command"].startswith("deepcam train --images IMAGES --inputs INPUTS")
    assert np.asarray(Image.open(run / "before_and_after.png")).std() > 10
    assert gain(run, unseen(), noisy(unseen())) > 3

    assert deepcam("restore", given, output, "--model", run).status == 0
    pictures = (np.asarray(Image.open(x)) for x in (pair_folders / "clean/0_mean.png", output))
    scored = json.loads(deepcam("evaluate", *folders, "--model", run, "--json").out)
    assert scored["images"]["0_mean"]["psnr"] == pytest.approx(peak_signal_noise_ratio(*pictures))
    assert scored["range"] == [[0, 255]]

    def stop(record):
        if record["step"]:
            raise KeyboardInterrupt

    options = {"inputs": pair_folders / "noisy", "out": tmp_path / "killed"}
    with pytest.raises(KeyboardInterrupt):
        learn(pair_folders / "clean", SHORT, **options, callback=stop)
    assert_same_weights(learn(pair_folders / "clean", SHORT, **options), load(run))
    assert deepcam("train", *folders, "--out", run, "--recipe", run).status == 0

    options["out"] = tmp_path / "sweep"
    moving, still = deepcam_jax.sweep(
        pair_folders / "clean", SHORT, **options, grid={"learning_rate": [0, SHORT.learning_rate]}
    )
    assert moving.held_out_psnr == record["held_out_psnr"]
    assert still.held_out_psnr == pytest.approx(record["untouched_psnr"], abs=1e-3)


@pytest.mark.slow
def test_two_noisy_copies_at_another_gain_and_depth_are_a_pair():
    truths = photographs()[1:]

    def recorded(image):
        return noisy(image, seed=1).astype(np.uint16) * 3 + 100

    model = learn(list(map(noisy, truths)), SHORT, inputs=list(map(recorded, truths)))
    output = restore(recorded(unseen()), model)
    assert output.dtype == np.uint8
    assert peak_signal_noise_ratio(unseen(), output) > 20 * np.log10(255 / 12) + 2


def test_a_model_that_gains_nothing_gets_a_warning(pair_folders, caplog):
    learn(
        pair_folders / "clean",
        SHORT.replace(learning_rate=0, steps=1),
        inputs=pair_folders / "noisy",
    )
    assert "no better than doing nothing" in caplog.text


@pytest.mark.slow
def test_layer_wise_learning_widens_for_colour_and_keeps_colours_flat(pair_folders):
    recipe = ONE_LAYER.replace(fit_steps=5)
    model = learn(pair_folders / "clean", recipe, inputs=pair_folders / "noisy")
    assert model.architecture.ipad_atoms[0] >= 25 * 3 / 9
    assert gain(model, unseen(), noisy(unseen())) > 3
    flat = restore(np.full((9, 9, 3), [0.9, 0.2, 0.5]), model)
    np.testing.assert_allclose(flat - flat[0, 0], 0, atol=1e-4)
    np.testing.assert_allclose(flat[0, 0], [0.9, 0.2, 0.5], atol=0.01)


@pytest.mark.parametrize(
    "name", [key for key, one in PRESETS.items() if not one.starts_at_identity]
)
@pytest.mark.parametrize("channels", [3, 5])
def test_every_preset_of_convgoal_makes_room_for_more_channels(name, channels):
    sizes = preset(name).with_room_for(scale=1, channels=channels).architecture
    assert lost_rank(sizes) is None
    assert min(map(sizes.cad_atoms, range(sizes.depth))) >= 2


def test_bands_in_and_another_number_out():
    """The truth is a mix of two bands in different units."""

    def pair(gray):
        other = gray[::-1, ::-1]
        return 0.5 * gray + 0.5 * other, np.dstack([1000 * gray, 1e-3 * other])

    truths, inputs = zip(*map(pair, GRAYS), strict=True)
    recipe = SHORT.replace(fold=1, widths=6, optimizer="adam", check_pairs=False, ipad_rate=1)
    model = learn(truths[:3], recipe, inputs=inputs[:3])
    assert (model.architecture.channels, model.architecture.output_channels) == (2, 1)
    assert peak_signal_noise_ratio(truths[3], restore(inputs[3], model)) > 30


def test_the_range_of_the_values_does_not_matter():
    scores = []
    for white, dtype in [(1, "f4"), (600, "u2"), (10_000, "f4"), (1e-5, "f8")]:
        *training, test = ((x * white + 0.5 * (dtype == "u2")).astype(dtype) for x in GRAYS)
        model = learn(iter(training) if white == 600 else training, ONE_LAYER)
        result = evaluate(model, [test], value_range=(0, white))
        assert result["range"] == [[0, white]]
        scores.append((result["mean"]["psnr"], model.provenance[0]["held_out_psnr"]))
        assert evaluate(model, [test])["mean"]["psnr"] == pytest.approx(scores[-1][0], abs=1)
    assert (np.ptp(scores, axis=0) < [0.15, 0.3]).all()
    assert scores[0][0] > evaluate("bicubic", [GRAYS[3]])["mean"]["psnr"] + 0.5


@pytest.mark.slow
def test_a_luma_model_is_tuned_on_the_luma_of_colour_pairs(tiny_run):
    truths = photographs()[1:]
    inputs = [color.from_float(shrink(color.to_float(x), 2, "box"), np.uint8) for x in truths]
    recipe = deepcam_jax.finetune_preset(steps=60, tile_size=16)
    tuned = deepcam_jax.finetune(tiny_run, truths, recipe, inputs=inputs)
    before, after = (evaluate(x, truths, inputs=inputs)["mean"]["psnr"] for x in (tiny_run, tuned))
    assert tuned.architecture.channels == 1
    assert after > before + 0.1


def test_scale_1_needs_something_to_undo():
    with pytest.raises(InputError, match="give --inputs, or set noise"):
        learn(photographs(), ONE_LAYER.replace(scale=1))
