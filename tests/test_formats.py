"""Files written by each released format must open in every later release. Never remake them."""

import json
import shutil

import numpy as np
import pytest
from support import ROOT

import deepcam_jax
from deepcam_jax import FinetuneRecipe, Recipe
from deepcam_jax.learning.run_folder import read_history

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
    assert after[: len(before)] == before
    assert len(after) == len(before) + 1
    assert (
        after[-1]["held_out_psnr"]
        > deepcam_jax.load(FORMAT_1 / "finished").provenance[0]["held_out_psnr"] - 0.1
    )
