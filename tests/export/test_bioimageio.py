"""Packages are tested, and run in tiles, by bioimageio.core."""

import json
import zipfile

import numpy as np
import pytest
import tifffile
from support import ROOT, counts, stack_model

import deepcam_jax
from deepcam_jax import Model, restore
from deepcam_jax.images.ranges import Range
from deepcam_jax.model.preprocessing import Normalization

core = pytest.importorskip("bioimageio.core")


@pytest.fixture
def package(deepcam, tmp_path):
    def exported(model, *flags):
        outcome = deepcam("export", "--model", model, "--out", tmp_path / "model.zip", *flags)
        assert outcome.status == 0, outcome.err
        return core.load_description(tmp_path / "model.zip")

    return exported


def assert_passes(description):
    summary = core.test_model(description)
    assert summary.status == "passed", [error.msg for error in summary.errors]


def error_in_tiles(description, pixels, ours):
    """Over the output's range, with the smallest tiles that the package allows."""
    sizes = {("raw", axis): 0 for axis in "zyx"[-pixels.ndim :]}
    inputs = pixels.astype("f")[None, None]
    output = core.predict(model=description, inputs=inputs, blocksize_parameter=sizes)
    return np.abs(output.members["restored"].data.values[0, 0] - ours) / np.ptp(ours)


@pytest.mark.slow
def test_the_default_denoiser_passes_and_invents_no_credits(package):
    assert_passes(description := package("microscope"))
    assert [author.name for author in description.authors] == ["deepcam_jax"]
    assert description.cite[0].doi.endswith("2002.00022")
    pixels = counts((344, 352))
    assert error_in_tiles(description, pixels, restore(pixels, dtype="f")).mean() < 0.003


def test_the_java_readers_find_what_they_need(package, tmp_path):
    assert_passes(package("best-x3", "--range=0,4095", "--channels=3"))
    with zipfile.ZipFile(tmp_path / "model.zip") as archive:
        fields = json.loads(archive.read("rdf.yaml"))
    assert fields["authors"][0]["name"]
    assert isinstance(fields["license"], str)
    (before,), (after,) = fields["inputs"], fields["outputs"]
    assert after["postprocessing"][-1]["kwargs"]["gain"] == [4095] * 3
    assert before["preprocessing"][-1]["kwargs"]["offset"] == [0] * 3
    assert [axis["scale"] for axis in after["axes"][2:]] == [3, 3]


def test_an_enlarger_in_a_range(package):
    author = 'Zoë "Z": {x}\x7f\x85🔬.'
    description = package("best-x2", "--range=0,4095", "--author", author, "--license=mit")
    assert_passes(description)
    assert ([one.name for one in description.authors], description.license) == ([author], "MIT")
    pixels = counts((101, 130))
    ours = deepcam_jax.upscale(pixels, "best-x2", value_range=(0, 4095), dtype="f")
    assert error_in_tiles(description, pixels, ours).max() < 1e-4


@pytest.mark.slow
def test_a_model_with_ranges_and_context_takes_a_stack_of_raw_counts(package, tmp_path):
    plain, stack = stack_model(), counts((6, 64 + 36, 64 + 40))
    ranges = Normalization(Range.of(0.001, 0.02), Range.of(0, 300), "uint16", "float32")
    deepcam_jax.save(
        Model(plain.architecture, plain.parameters, steps=(ranges, *plain.steps)),
        model := tmp_path / "model",
    )
    tifffile.imwrite(tmp_path / "a.tif", stack)
    assert_passes(description := package(model, "--like", tmp_path / "a.tif", "--axes=ZYX"))
    errors = error_in_tiles(description, stack, restore(stack, model, axes="ZYX"))
    assert errors[:, 16:-16, 16:-16].max() < 1e-4


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--out=a.zip", "--license=free"], "SPDX"),
        (["--out=a.zip", "--name=x"], "5 to 128"),
        (["--out=a.zip", "--model=microscope", "--range=0,9"], "needs no range"),
        (
            ["--out=a.zip", "--model=microscope", f"--like={ROOT}/docs/examples/cells.tif"],
            "leave out",
        ),
        (["--out=a.onnx", "--stacks"], "sees no neighbours"),
        (["--out=a.onnx", "--author=x"], ".zip"),
    ],
)
def test_mistakes(flags, words, deepcam, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    deepcam("export", *flags).assert_refused(words)
    assert not list(tmp_path.iterdir())
