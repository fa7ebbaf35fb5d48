import importlib.util
import json
import shlex

import numpy as np
import pytest
from support import with_slow

import deepcam_jax
from deepcam_jax.inference import choice
from deepcam_jax.model.shipped import PRETRAINED, shipped_names

NAMES = ["best-x2", "best-x3", "best-x4", "greedy-x2", "paper-bp-x2", "paper-x2", "photo-x2"]
CHOSEN = [f"{kind}-x{scale}" for kind in choice.KINDS for scale in (2, 3, 4)]
each_model = pytest.mark.parametrize(
    "name", with_slow([*NAMES, "lossy-x2", "jagged-x4"], "best-x3", "best-x4", "jagged-x4")
)


def test_all_are_there_and_small():
    assert shipped_names() == sorted([*NAMES, *CHOSEN, "denoise", "microscope"])
    assert max(deepcam_jax.load(name).parameter_count for name in NAMES) <= 35_000


@each_model
def test_flat_colours_come_out_exactly(name):
    """Every gray and 256 colours, as bands taller than the receptive field."""
    model, grays = deepcam_jax.load(name), np.arange(256, dtype=np.uint8)[:, None]
    colours = np.random.default_rng(0).integers(0, 256, (256, 3), np.uint8)
    colours[:5] = [[255, 0, 0], [0, 255, 0], [0, 0, 255], [255, 255, 255], [0, 0, 0]]
    side, scale = model.architecture.receptive_field, model.scale
    for values in (grays, colours):
        output = deepcam_jax.upscale(values.repeat(side, axis=0)[:, None], model)
        centres = output.reshape(256, side, scale * scale, -1)[:, side // 2]
        np.testing.assert_array_equal(centres, values[:, None].repeat(scale * scale, axis=1))


@each_model
def test_the_listed_score_is_the_measured_one(data, name):
    listed = json.loads((PRETRAINED / "scores.json").read_text())[name]["standard"]["Set5"]
    assert deepcam_jax.evaluate(name, data("Set5"))["mean"]["psnr"] == pytest.approx(
        listed, abs=0.003
    )


@pytest.mark.parametrize("name", shipped_names())
def test_the_recorded_commands_still_give_the_recorded_recipes(name):
    for record in deepcam_jax.load(name).provenance:
        words = shlex.split(record["command"])
        if words[0] == "python":  # a script, which records the recipe that it ran
            assert importlib.util.find_spec(words[2])
            continue
        preset = deepcam_jax.preset if words[1] == "train" else deepcam_jax.finetune_preset
        changes = dict(word.split("=") for word in words if "=" in word)
        recipe = preset(words[words.index("--preset") + 1], **changes).to_dict()
        inherited = (
            {"scale", "widths", "filter_sizes", "synthesis_size"} if "--model" in words else set()
        )
        assert {key for key, value in record["recipe"].items() if recipe[key] != value} <= inherited
