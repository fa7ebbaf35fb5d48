"""The graph in other runtimes. `tests/model` has onnxruntime, at the smallest sizes too."""

import cv2
import numpy as np
import onnx
import pytest
from support import in_openvino, random_model

import deepcam_jax
from deepcam_jax.export.onnx_graph import to_onnx

MODELS = {
    "best-x2": lambda: deepcam_jax.load("best-x2"),
    "denoise": lambda: deepcam_jax.load("denoise"),
    "even": lambda: random_model(3, sizes=(2, 3)),
    "folded colour": lambda: random_model(2, fold=3, channels=3, output_channels=3),
}


def in_opencv(graph):
    network = cv2.dnn.readNetFromONNX(np.frombuffer(graph, np.uint8))
    return lambda batch: network.setInput(batch, "luma") or network.forward("enlarged")


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("run", [in_opencv, in_openvino])
def test_it_agrees_with_restore(run, name):
    model = MODELS[name]()
    image = np.random.default_rng(0).random((37, 25, model.architecture.channels), np.float32)
    (output,) = run(to_onnx(model))(np.moveaxis(image, 2, 0)[None].copy())
    expected = deepcam_jax.restore(image, model)
    np.testing.assert_allclose(np.moveaxis(output, 0, 2), expected, atol=1e-4)


def test_shape_inference_finds_the_size_of_the_output():
    graph = onnx.load_from_string(to_onnx(deepcam_jax.load("best-x3")))
    for axis, side in zip(
        graph.graph.input[0].type.tensor_type.shape.dim, (2, 1, 30, 41), strict=True
    ):
        axis.dim_value = side
    (output,) = onnx.shape_inference.infer_shapes(graph, strict_mode=True).graph.output
    assert [axis.dim_value for axis in output.type.tensor_type.shape.dim] == [2, 1, 90, 123]
