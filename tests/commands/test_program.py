import json

import numpy as np
import onnx
import pytest
from PIL import Image
from support import random_model

import deepcam_jax
from deepcam_jax.plots.inspection import effective_filters


@pytest.mark.parametrize(
    ("words", "cure"),
    [
        (["upscal"], "upscale"),
        (["train", "--imgs", "x"], "--images"),
        (["train", "--images", "x"], "--out"),
        (["train", "--images", "x", "--out", "y", "--preset", "quik"], "quick"),
        (["train", "--images", "nowhere", "--out", "y"], "no file or folder nowhere"),
        (["evaluate", "--scale", "two"], "--scale"),
        (["evaluate", "Set5"], "unexpected"),
        (["inspect", "--model", "best-2x"], "best-x2"),
        (["export", "--out", "model.safetensors"], ".onnx"),
        (["upscale", "one"], "IN OUT"),
        (["upscale", "missing.png", "b.png"], "missing.png"),
        (["finetune", "--images", "x", "--out", "y", "--set", "widths=4"], "start=identity"),
    ],
)
def test_a_mistake_gets_one_line_with_the_cure(deepcam, tmp_path, monkeypatch, words, cure):
    monkeypatch.chdir(tmp_path)
    deepcam(*words).assert_refused(cure)
    assert not list(tmp_path.iterdir())


def test_models_lists_sizes_and_commands(deepcam):
    listing = json.loads(deepcam("models", "--json").out)
    assert listing["paper-x2"]["commands"] == [
        "deepcam train --images T91 --out run1 --preset paper"
    ]
    assert "34,740" in deepcam("models").out


def test_export_writes_standard_onnx(deepcam, tiny_run, tmp_path):
    assert deepcam("export", "--model", tiny_run, "--out", tmp_path / "m.onnx").status == 0
    assert {node.domain for node in onnx.load(tmp_path / "m.onnx").graph.node} == {""}
    deepcam("export", "--out", tmp_path / "m.onnx").assert_refused("--overwrite")


def test_inspect_summarises_and_draws(deepcam, tiny_run, tmp_path):
    outcome = deepcam("inspect", "--model", tiny_run, "--out", tmp_path)
    assert f"{deepcam_jax.load(tiny_run).parameter_count:,} parameters" in outcome.out
    for name in ("atoms", "thresholds", "features", "convergence"):
        assert np.asarray(Image.open(tmp_path / f"{name}.png")).std() > 10


def test_the_drawn_filters_are_what_the_layers_compute_without_thresholds():
    model, patch = random_model(), np.random.default_rng(0).random((5, 5))
    first, second = (layer.atoms for layer in model.parameters.layers)
    hidden = np.einsum(
        "yxij,mij->yxm", np.lib.stride_tricks.sliding_window_view(patch, (3, 3)), first[..., 0]
    )
    expected = np.tensordot(second, hidden, 3)
    np.testing.assert_allclose(
        np.tensordot(effective_filters(model)[1], patch), expected, atol=1e-6
    )
