"""A model as an ONNX graph of standard operators."""

from typing import Any

import numpy as np

from deepcam_jax.errors import InputError
from deepcam_jax.export.onnx_values import Graph, Node
from deepcam_jax.model.architecture import margins
from deepcam_jax.model.forward import shuffle, with_steps
from deepcam_jax.model.parameters import Model, check_model

_OPSET, _IR_VERSION = 17, 8
_INT64 = 7  # among ONNX's types


def _indices(image: Node, axis: int, scale: int) -> str:
    """0, 1, 2, ... up to `scale` times an axis's length, counted without asking for a shape."""
    line = image
    for other in {0, 1, 2, 3} - {axis}:
        line = line.cut(other, 0, 1)
    ones = line.joined(axis, *[line] * (scale - 1)) * 0 + 1
    return ones.then("CumSum", axis, exclusive=1).then("Reshape", [-1]).then("Cast", to=_INT64).name


def _network(model: Model, image: Node) -> Node:
    sizes = model.architecture
    before, after = (margin * sizes.fold for margin in margins(sizes.receptive_field))
    features = image.mirrored(before, after + sizes.fold - 1)
    for index, (atoms, thresholds) in enumerate(model.parameters.layers):
        # The first layer reads pixels, so its folded atoms become larger ones with a stride.
        fold = 1 if index else sizes.fold
        unfolded = shuffle(np.moveaxis(np.asarray(atoms), 3, 0), atoms.shape[3] // fold**2)
        responses = features.correlated(unfolded, fold)
        features = responses - responses.clip(-thresholds, thresholds)
    sub_images, outputs = features.correlated(model.parameters.synthesis), sizes.output_channels
    output = sub_images.then("DepthToSpace", channels=outputs, blocksize=sizes.block, mode="CRD")
    for axis in (2, 3) if sizes.fold > 1 else ():
        output = output.then("Gather", _indices(image, axis, sizes.scale), axis=axis)
    return output


def to_onnx(model: Model, channels: int | None = None) -> bytes:
    """A graph from "luma", float32 [batch, channels, height, width], to "enlarged", as `apply` is.

    `channels` are by default the network's own. Three are RGB.
    """
    try:
        import onnx
    except ImportError:
        raise InputError("exporting needs the onnx package; run `pip install onnx`") from None
    check_model(model)
    graph = Graph(onnx)
    image = Node(graph, "luma", channels or model.architecture.channels)
    output = with_steps(model, image, _network)
    graph.nodes[-1].output[0] = "enlarged"

    def described(name: str, *shape: int | str) -> Any:
        return [onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, ["batch", *shape])]

    inputs = described("luma", image.channels, "height", "width")
    outputs = described("enlarged", output.channels, "new_height", "new_width")
    body = onnx.helper.make_graph(graph.nodes, "deepcam", inputs, outputs, graph.constants)
    versions = {"opset_imports": [onnx.helper.make_opsetid("", _OPSET)], "ir_version": _IR_VERSION}
    exported = onnx.helper.make_model(body, producer_name="deepcam_jax", **versions)
    onnx.checker.check_model(exported, full_check=True)
    return exported.SerializeToString()
