"""Layers at several scales, against a plain NumPy network."""

import jax
import numpy as np
import pytest
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st
from support import TINY, in_onnxruntime, in_openvino, random_model

import deepcam_jax
from deepcam_jax import InputError, apply, preset, restore
from deepcam_jax.export.onnx_graph import to_onnx
from deepcam_jax.export.shader import to_shader
from deepcam_jax.inference import strips, tiling
from deepcam_jax.model.flatness import make_flat


def pooled_model(pooling, scale=1, size=3, **shape):
    depth = len(pooling)
    return random_model(scale, (5,) * depth, (size,) * depth, pooling=pooling, **shape)


THREE_SCALES = pooled_model((1, 2, 4, 2, 1))
IMAGE = np.random.default_rng(0).random((45, 38), np.float32)


def test_it_is_pooling_down_and_repeating_up_with_added_skips():
    """Here every map keeps its size, on a canvas so wide that its edges do not matter."""
    layers, synthesis = THREE_SCALES.parameters
    before = THREE_SCALES.architecture.receptive_field // 2
    # The grid of each pooling starts where the unpadded maps do: 1 pixel in, and then 1 + 2.
    canvas = np.pad(IMAGE, [(before, 96 - before - side) for side in IMAGE.shape], "symmetric")

    def same(maps, atoms, limit=0):
        padded = np.pad(maps, [(1, 1), (1, 1), (0, 0)])
        z = np.dstack([scipy.signal.correlate(padded, atom, "valid") for atom in atoms])
        return np.sign(z) * np.maximum(np.abs(z) - limit, 0)

    def down(maps):
        half = len(maps) // 2
        return np.roll(maps, -1, (0, 1)).reshape(half, 2, half, 2, -1).mean(axis=(1, 3))

    def up(maps):
        return np.roll(maps.repeat(2, 0).repeat(2, 1), 1, (0, 1))

    fine = same(canvas[..., None], *layers[0])
    middle = same(down(fine), *layers[1])
    middle = same(middle + up(same(down(middle), *layers[2])), *layers[3])
    output = same(same(fine + up(middle), *layers[4]), synthesis)[before:, before:, 0]
    np.testing.assert_allclose(
        jax.jit(apply)(THREE_SCALES, IMAGE[None])[0], output[:45, :38], atol=1e-5
    )


@pytest.mark.parametrize(
    "model",
    [
        pooled_model((1, 2, 4, 2, 1), fold=2),
        pytest.param(pooled_model((1, 1, 8, 2), scale=2), marks=pytest.mark.slow),
        pytest.param(pooled_model((1, 2, 1, 2), size=5), marks=pytest.mark.slow),
    ],
    ids=["folded", "enlarging", "twice"],
)
def test_strips_tiles_and_onnx_give_what_the_whole_image_does(model, monkeypatch):
    image = np.random.default_rng(0).random((263, 571), np.float32)
    whole = jax.jit(apply)(model, image[None])[0]
    graph = in_onnxruntime(to_onnx(model))
    np.testing.assert_allclose(graph(image[None, None])[0, 0], whole, atol=3e-5)
    monkeypatch.setattr(tiling, "free_cores", lambda: 3)
    np.testing.assert_allclose(restore(image, model), whole, atol=3e-5)
    monkeypatch.setattr(strips, "STRIP_PIXELS", 1)
    np.testing.assert_allclose(restore(image, model), whole, atol=3e-5)
    monkeypatch.setenv("DEEPCAM_AS_ACCELERATOR", "1")
    np.testing.assert_allclose(restore(image, model), whole, atol=3e-5)


@pytest.fixture(scope="module")
def graph():
    return in_onnxruntime(to_onnx(THREE_SCALES))


@given(st.integers(1, 45), st.integers(1, 38))
@settings(max_examples=15)
def test_the_graph_and_the_fast_kernels_agree_at_any_size(graph, height, width):
    image = IMAGE[:height, :width]
    exported = graph(image[None, None])
    np.testing.assert_allclose(exported[0, 0], restore(image, THREE_SCALES), atol=3e-5)


def test_the_shipped_denoiser_runs_in_openvino():
    noisy = np.float32(np.random.default_rng(0).poisson(5, (120, 130)))
    output = in_openvino(to_onnx(deepcam_jax.load("microscope")))(noisy[None, None])
    np.testing.assert_allclose(output[0, 0], restore(noisy, "microscope"), atol=2e-3)


def test_flatness_holds_through_the_skips():
    flat = make_flat(THREE_SCALES.parameters, THREE_SCALES.architecture)
    low, high = jax.jit(apply)(flat, np.stack([IMAGE, IMAGE + 3]))
    np.testing.assert_allclose(high - low, 3, atol=1e-4)


def test_it_is_saved_with_its_scales(tmp_path):
    deepcam_jax.save(THREE_SCALES, path := tmp_path / "m.safetensors")
    np.testing.assert_array_equal(restore(IMAGE, path), restore(IMAGE, THREE_SCALES))


def test_features_lie_where_their_pixels_do():
    image = np.zeros((64, 64), np.float32)
    image[24:28, 40:44] = 5
    for maps in deepcam_jax.features(THREE_SCALES, image):
        assert maps.shape == (64, 64, 5)
        places = np.argwhere(np.abs(maps).sum(axis=2))
        np.testing.assert_allclose((places.min(0) + places.max(0)) / 2, [25.5, 41.5], atol=2.5)


def test_what_cannot_take_scales_says_so():
    with pytest.raises(InputError, match="shader: it has pooling"):
        to_shader(THREE_SCALES)
    with pytest.raises(InputError, match="layer-wise learning takes no pooling"):
        TINY.replace(pooling=(1, 2), widths=(8, 8))
    for keys, cause in [({"widths": (8, 9)}, "adds 8 channels to 9"), ({"widths": 8}, "each of 1")]:
        with pytest.raises(InputError, match=cause):
            preset("restore", pooling=(1, 2), **keys)
