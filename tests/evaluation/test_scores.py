import json
import weakref

import numpy as np
import pytest
import skimage.color
import skimage.metrics
from PIL import Image
from support import unseen

import deepcam_jax
from deepcam_jax.evaluation.scores import low_resolution
from experiments import tables


@pytest.mark.parametrize(("name", "standard"), [("Set5", 33.661), ("Set14", 30.232)])
def test_bicubic_gives_the_published_scores(data, deepcam, name, standard):
    printed = deepcam(
        "evaluate", "--model=bicubic", "--protocol=paper", "--json", "--images", data(name)
    )
    result = json.loads(printed.out)
    scores = {key.removesuffix("_GT"): one["psnr"] for key, one in result["images"].items()}
    assert scores | {"mean": result["mean"]["psnr"]} == pytest.approx(
        tables.published()["bicubic"][name], abs=0.006
    )
    assert deepcam_jax.evaluate("bicubic", data(name))["mean"]["psnr"] == pytest.approx(
        standard, abs=0.001
    )


@pytest.fixture
def pair(tmp_path):
    """A true image and its input, laid out as in DIV2K."""
    for path, image in (
        ("hr/0801.png", unseen()),
        ("lr/X2/0801x2.png", low_resolution(unseen(), 2, "rgb8")),
    ):
        (tmp_path / path).parent.mkdir(parents=True)
        Image.fromarray(image).save(tmp_path / path)
    return tmp_path


def test_rgb8_is_what_another_tool_measures_on_the_output_of_upscale(pair, deepcam):
    deepcam("upscale", pair / "lr/X2/0801x2.png", pair / "out.png")
    output = np.asarray(Image.open(pair / "out.png"))
    lumas = [skimage.color.rgb2ycbcr(image)[2:-2, 2:-2, 0] for image in (unseen(), output)]
    expected = skimage.metrics.peak_signal_noise_ratio(*lumas, data_range=255)
    for extra in ([], ["--inputs", pair / "lr", "--save", pair / "saved"]):
        printed = deepcam(
            "evaluate", "--images", pair / "hr", "--protocol", "rgb8", "--json", *extra
        )
        assert json.loads(printed.out)["images"]["0801"]["psnr"] == pytest.approx(
            expected, abs=1e-6
        )
    np.testing.assert_array_equal(Image.open(pair / "saved/0801.png"), output)


def test_mistakes_are_named(pair, deepcam):
    evaluate = ("evaluate", "--images", pair / "hr")
    deepcam(*evaluate, "--save", pair / "hr", "--overwrite").assert_refused("among the images")
    deepcam(*evaluate, "--inputs", pair / "hr").assert_refused("1/2 of its size")
    deepcam(*evaluate, "--inputs", pair / "lr", "--scale", 3).assert_refused(
        "no input matches 0801", "0801x2"
    )
    deepcam(*evaluate, "--model", "paper-x2", "--scale", 3).assert_refused("x2 model", "best-x3")
    deepcam(*evaluate, "--protocol", "papr").assert_refused("paper")


def test_a_perfect_score_is_valid_json(tmp_path, deepcam):
    Image.new("L", (40, 40), 90).save(tmp_path / "flat.png")
    assert (
        json.loads(deepcam("evaluate", "--images", tmp_path, "--json").out)["mean"]["psnr"] is None
    )


def test_an_iterator_is_scored_as_a_list_is_without_being_held():
    def images(made):
        for gain in range(1, 6):
            assert sum(one() is not None for one in made) <= 1
            made.append(weakref.ref(image := unseen()[..., 0].astype("u2") * gain))
            yield image

    listed = [unseen()[..., 0].astype("u2") * gain for gain in range(1, 6)]
    assert deepcam_jax.evaluate("bicubic", images([])) == deepcam_jax.evaluate("bicubic", listed)
