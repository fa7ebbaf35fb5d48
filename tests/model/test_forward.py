import dataclasses

import jax
import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
from support import in_onnxruntime, random_model

import deepcam_jax
from deepcam_jax.export.onnx_graph import to_onnx
from deepcam_jax.images.resize import enlarge
from deepcam_jax.model import convolution, forward
from deepcam_jax.model.architecture import Architecture
from deepcam_jax.model.flatness import make_flat

RNG = np.random.default_rng(0)
LUMA = RNG.random((13, 10), np.float32)


def test_the_papers_sizes():
    paper = deepcam_jax.preset("paper").architecture
    assert (paper.parameter_count, paper.receptive_field, paper.ipad_atoms) == (
        34_740,
        11,
        (2, 3, 5),
    )
    example = Architecture(2, (5, 9), (2, 3), 4, (2, 4))
    assert [example.super_patch(layer) for layer in range(3)] == [7, 6, 4]
    assert [example.least_ipad_atoms(layer) for layer in range(2)] == [2, 4]


@pytest.mark.parametrize(
    "shape", [(9, 3, 3, 1), (5, 3, 3, 5), (2, 4, 4, 20)], ids=["widening", "level", "narrowing"]
)
def test_both_back_ends_agree_on_values_and_adjoints(shape):
    arguments = RNG.normal(size=(shape[3], 2, 8, 9)).astype("f"), RNG.normal(size=shape).astype("f")

    def with_adjoints(correlate):
        responses, transpose = jax.vjp(correlate, *arguments)
        return responses, *transpose(responses)

    paths = (convolution.by_products, convolution.natively)
    for ours, native in zip(
        *(jax.jit(with_adjoints, static_argnums=0)(path) for path in paths), strict=True
    ):
        np.testing.assert_allclose(ours, native, atol=1e-5 * np.abs(native).max())


def test_the_model_equals_a_plain_scipy_version():
    model = random_model(scale=3, sizes=(2, 3), synthesis=3)

    def responses(maps, atoms):
        return np.dstack([scipy.signal.correlate(maps, atom, "valid") for atom in atoms])

    maps = np.pad(LUMA, (2, 3), "symmetric")[..., None]
    for atoms, thresholds in model.parameters.layers:
        maps = responses(maps, atoms)
        maps = np.sign(maps) * np.maximum(np.abs(maps) - thresholds, 0)
    expected = np.empty((39, 30))
    for index, sub_image in enumerate(
        np.moveaxis(responses(maps, model.parameters.synthesis), 2, 0)
    ):
        expected[index // 3 :: 3, index % 3 :: 3] = sub_image
    np.testing.assert_allclose(
        jax.jit(deepcam_jax.apply)(model.parameters, LUMA[None])[0], expected, atol=1e-5
    )
    np.testing.assert_allclose(deepcam_jax.upscale(LUMA, model), expected, atol=1e-5)


@pytest.mark.parametrize("sizes", [(3, 3), (2, 4)])
def test_features_are_each_layers_maps_centred_on_the_input(sizes):
    model = random_model(sizes=sizes)
    first, second = deepcam_jax.features(model, LUMA)
    assert (first.shape, second.shape) == ((13, 10, 3), (13, 10, 5))
    atoms, thresholds = model.parameters.layers[0]
    centre = sizes[0] % 2 - 1
    responses = np.dstack([scipy.ndimage.correlate(LUMA, x[..., 0], origin=centre) for x in atoms])
    expected = np.sign(responses) * np.maximum(np.abs(responses) - thresholds, 0)
    np.testing.assert_allclose(first, expected, atol=1e-5)
    sub_image = scipy.signal.correlate(second, model.parameters.synthesis[0], "valid")[..., 0]
    np.testing.assert_allclose(
        sub_image, deepcam_jax.upscale(LUMA, model)[2:-2:2, 2:-2:2], atol=1e-5
    )


def test_a_model_is_a_pytree_that_keeps_its_provenance():
    model = deepcam_jax.Model(random_model().architecture, random_model().parameters, ({"a": [1]},))
    gradient = jax.jit(jax.grad(lambda one: deepcam_jax.apply(one, LUMA[None]).mean()))(model)
    moved = jax.tree.map(lambda value, slope: value - 1e-3 * slope, model, gradient)
    assert (moved.architecture, moved.provenance) == (model.architecture, model.provenance)
    assert deepcam_jax.upscale(LUMA, moved).mean() < deepcam_jax.upscale(LUMA, model).mean()
    same = jax.jit(lambda one: one)
    for provenance in (({"a": [1]},), ({"a": [2]},)):
        assert same(dataclasses.replace(model, provenance=provenance)).provenance == provenance


def test_apply_works_in_float64(float64):
    """A linear model answers a change far under float32's rounding."""
    model, luma = deepcam_jax.load("bicubic"), LUMA[None].astype(np.float64)
    change = deepcam_jax.apply(model, luma + 1e-10) - deepcam_jax.apply(model, luma)
    np.testing.assert_allclose(change, 1e-10, rtol=1e-4)


def test_the_derivative_of_the_soft_threshold():
    responses, thresholds = (
        np.float32([[-2, -0.5, 0.5, 3, 4], [0, 1, 1, -1, 1]]),
        np.float32([1, 0]),
    )
    slopes = jax.grad(lambda *x: forward.soft_threshold(*x).sum(), (0, 1))(responses, thresholds)
    np.testing.assert_array_equal(slopes[0], [[1, 0, 0, 1, 1], [1, 1, 1, 1, 1]])
    np.testing.assert_array_equal(slopes[1], [-1, -2])


@pytest.mark.parametrize("scale", [2, 3])
def test_the_bicubic_model_is_bicubic(scale):
    np.testing.assert_allclose(
        deepcam_jax.upscale(LUMA, "bicubic", scale=scale), enlarge(LUMA, scale), atol=1e-6
    )


def test_a_flat_model_carries_a_constant_through():
    model = random_model()
    flat = deepcam_jax.Model(model.architecture, make_flat(model.parameters, model.architecture))

    def shift(one):
        return deepcam_jax.upscale(LUMA + 0.3, one) - deepcam_jax.upscale(LUMA, one)

    np.testing.assert_allclose(shift(flat), 0.3, atol=1e-4)
    assert not np.allclose(shift(model), 0.3, atol=0.01)


@pytest.mark.parametrize("name", ["paper-x2", "best-x3", "even"])
def test_onnxruntime_agrees_at_any_size(name):
    model = random_model(sizes=(2, 3)) if name == "even" else deepcam_jax.load(name)
    graph = in_onnxruntime(to_onnx(model))
    for shape in ((1, 1), (3, 17), (37, 23)):
        batch = RNG.random((2, 1, *shape), np.float32)
        expected = [deepcam_jax.upscale(one[0], model)[None] for one in batch]
        np.testing.assert_allclose(graph(batch), expected, atol=1e-4)
