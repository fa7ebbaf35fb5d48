"""Models that see the slices or the frames on each side of a plane."""

import dataclasses

import numpy as np
import pytest
import scipy.ndimage
import tifffile
from support import in_onnxruntime, random_model

import deepcam_jax
from deepcam_jax import InputError, Model, apply, restore
from deepcam_jax.export.onnx_graph import to_onnx
from deepcam_jax.inference import strips
from deepcam_jax.model.architecture import Architecture
from deepcam_jax.model.context import Context
from deepcam_jax.model.measured.steps import MEASURING, KeepLight
from deepcam_jax.model.parameters import Parameters, as_layers

WEIGHTS = [0.05, 0.1, 0.4, 0.2, 0.25]


def filter_across_slices(axis=None):
    """A model that takes the weighted mean of a window. It is given differences from the middle."""
    atoms = np.float32([1, *np.delete(WEIGHTS, 2)]).reshape(1, 1, 1, 5)
    layers = as_layers([(atoms, np.zeros(1, "f"))], ())
    sizes = Architecture(1, (1,), (1,), 1, (1,), guides=4)
    steps = (*random_model(1).steps, Context(2, axis))
    return Model(sizes, Parameters(layers, np.ones((1, 1, 1, 1), "f")), steps=steps)


@pytest.mark.parametrize(
    ("axes", "learned_along", "along"),
    [
        ("ZYX", None, "Z"),
        ("YXT", "Z", "T"),
        ("QYX", None, "Q"),
        ("ZCYX", None, "Z"),
        ("CTYX", None, "T"),
        ("PTYX", None, "T"),
        ("TZYX", None, "Z"),
        ("TZCYX", "T", "T"),
    ],
)
def test_neighbours_follow_one_axis_and_its_ends_are_mirrored(axes, learned_along, along):
    stack = np.random.default_rng(0).random([6 + "YX".find(axis) for axis in axes], np.float32)
    expected = scipy.ndimage.correlate1d(stack, WEIGHTS, axes.index(along), mode="mirror")
    output = restore(stack, filter_across_slices(learned_along), axes=axes)
    np.testing.assert_allclose(output, expected, atol=1e-5)


@pytest.mark.parametrize("axes", ["YX", "CYX", "PYX"])
def test_what_has_no_slices_is_told_what_the_model_needs(axes):
    with pytest.raises(InputError, match="needs a stack of slices or frames"):
        restore(np.zeros((6, 8, 8)[-len(axes) :]), filter_across_slices(), axes=axes)


def test_a_file_keeps_its_series_apart_and_a_shader_is_refused(tmp_path, deepcam):
    deepcam_jax.save(filter_across_slices(), model := tmp_path / "model.safetensors")
    series = np.random.default_rng(0).random((2, 5, 8, 8), np.float32)
    with tifffile.TiffWriter(tmp_path / "in.ome.tif") as file:
        for stack in series:
            file.write(stack, metadata={"axes": "TYX"})
    outcome = deepcam("restore", tmp_path / "in.ome.tif", tmp_path / "out.tif", "--model", model)
    assert outcome.status == 0, outcome.err
    outputs = [tifffile.imread(tmp_path / "out.tif", series=index) for index in range(2)]
    expected = scipy.ndimage.correlate1d(series, WEIGHTS, 1, mode="mirror")
    np.testing.assert_allclose(outputs, expected, atol=1e-5)
    deepcam("export", "--model", model, "--out", tmp_path / "a.glsl").assert_refused("context")


def test_an_empty_slice_is_no_neighbour():
    stack = np.random.default_rng(0).normal(100, 1, (7, 8, 8)).astype("f")
    stack[3] = 0
    output = restore(stack, filter_across_slices(), axes="ZYX")
    assert not output[3].any()
    assert np.delete(output, 3, axis=0).min() > 95


def test_apply_strips_and_onnx_agree_where_the_noise_is_measured(monkeypatch):
    monkeypatch.setattr(strips, "STRIP_PIXELS", 1)
    model = random_model(1, fold=2, guides=5)
    model = dataclasses.replace(model, steps=(*model.steps, *MEASURING, Context(1), KeepLight()))
    rng = np.random.default_rng(0)
    plane = rng.random((136, 24), np.float32)
    # A stack's noise is measured on every slice, and these have the same blocks.
    window = np.stack([np.roll(plane, 8, axis=0), plane, np.roll(plane, 8, axis=1)])
    expected = restore(window, model, axes="ZYX")[1]
    graph = in_onnxruntime(to_onnx(model))
    np.testing.assert_allclose(graph(window[None])[0, 0], expected, atol=2e-4)
    whole = apply(model, np.moveaxis(window, 0, 2)[None])
    np.testing.assert_allclose(whole[0, ..., 0], expected, atol=2e-4)
