"""A model as an ONNX graph of standard operators."""

from typing import Any

import numpy as np

from deepcam_jax.errors import InputError
from deepcam_jax.model.architecture import margins
from deepcam_jax.model.parameters import Model, check_model

_OPSET, _IR_VERSION = 17, 8


class _Graph:
    """Collects nodes. An input that is not a name becomes a constant."""

    def __init__(self, onnx: Any) -> None:
        self._onnx = onnx
        self.nodes: list[Any] = []
        self.constants: list[Any] = []

    def _name(self, value: Any) -> str:
        if isinstance(value, str):
            return value
        name = f"constant_{len(self.constants)}"
        array = np.asarray(value)
        array = array.astype(np.float32 if array.dtype.kind == "f" else np.int64)
        self.constants.append(self._onnx.numpy_helper.from_array(array, name))
        return name

    def add(self, operator: str, *inputs: Any, output: str = "", **attributes: Any) -> str:
        output = output or f"{operator.lower()}_{len(self.nodes)}"
        names = [self._name(value) for value in inputs]
        self.nodes.append(self._onnx.helper.make_node(operator, names, [output], **attributes))
        return output


def _mirror(graph: _Graph, image: str, axis: int, before: int, after: int) -> str:
    """`images.resize.mirror` in the graph. ONNX's Pad has no mode that repeats the edge pixel."""
    length = graph.add("Gather", graph.add("Shape", image), axis)
    period = graph.add("Mul", length, 2)
    folded = graph.add(
        "Mod", graph.add("Range", -before, graph.add("Add", length, after), 1), period
    )
    indices = graph.add("Min", folded, graph.add("Sub", graph.add("Sub", period, 1), folded))
    return graph.add("Gather", image, indices, axis=axis)


def to_onnx(model: Model) -> bytes:
    """Maps "luma", float32 [batch, 1, height, width] in [0, 1], to "enlarged"."""
    try:
        import onnx
    except ImportError:
        raise InputError("exporting needs the onnx package; run `pip install onnx`") from None
    check_model(model)
    graph, features = _Graph(onnx), "luma"
    for axis in (2, 3):
        features = _mirror(graph, features, axis, *margins(model.architecture.receptive_field))
    for atoms, thresholds in model.parameters.layers:
        # Clip takes only scalar limits, and each channel has its own.
        responses = graph.add("Conv", features, np.transpose(atoms, (0, 3, 1, 2)))
        limits = np.reshape(thresholds, (-1, 1, 1))
        clipped = graph.add("Min", graph.add("Max", responses, -limits), limits)
        features = graph.add("Sub", responses, clipped)
    sub_images = graph.add("Conv", features, np.transpose(model.parameters.synthesis, (0, 3, 1, 2)))
    graph.add("DepthToSpace", sub_images, output="enlarged", blocksize=model.scale)

    def image(name: str, *sides: str) -> Any:
        return onnx.helper.make_tensor_value_info(
            name, onnx.TensorProto.FLOAT, ["batch", 1, *sides]
        )

    ends = [image("luma", "height", "width")], [image("enlarged", "new_height", "new_width")]
    exported = onnx.helper.make_model(
        onnx.helper.make_graph(graph.nodes, "deepcam", *ends, graph.constants),
        opset_imports=[onnx.helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="deepcam_jax",
    )
    onnx.checker.check_model(exported)
    return exported.SerializeToString()
