"""A model as an ONNX graph of standard operators."""

import functools
from typing import Any

import numpy as np

from deepcam_jax.errors import InputError
from deepcam_jax.images import noise
from deepcam_jax.images.levels import UNIT, Range
from deepcam_jax.model.architecture import margins
from deepcam_jax.model.forward import shuffle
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

    def add(self, operator: str, *inputs: Any, **attributes: Any) -> str:
        output = f"{operator.lower()}_{len(self.nodes)}"
        names = [self._name(value) for value in inputs]
        self.nodes.append(self._onnx.helper.make_node(operator, names, [output], **attributes))
        return output


def _mirror(graph: _Graph, image: str, axis: int, before: int, after: int, multiple: int) -> str:
    """`images.resize.mirror` in the graph. ONNX's Pad has no mode that repeats the edge pixel."""
    length = graph.add("Gather", graph.add("Shape", image), axis)
    period = graph.add("Mul", length, 2)
    whole = graph.add("Add", length, graph.add("Mod", graph.add("Neg", length), multiple))
    folded = graph.add(
        "Mod", graph.add("Range", -before, graph.add("Add", whole, after), 1), period
    )
    indices = graph.add("Min", folded, graph.add("Sub", graph.add("Sub", period, 1), folded))
    return graph.add("Gather", image, indices, axis=axis)


def _network(graph: _Graph, model: Model, image: str) -> str:
    sizes, features = model.architecture, image
    before, after = (margin * sizes.fold for margin in margins(sizes.receptive_field))
    for axis in (2, 3):
        features = _mirror(graph, features, axis, before, after, sizes.fold)
    for index, (atoms, thresholds) in enumerate(model.parameters.layers):
        # The first layer reads pixels, so its folded atoms become larger ones with a stride.
        fold = 1 if index else sizes.fold
        unfolded = shuffle(np.moveaxis(np.asarray(atoms), 3, 0), atoms.shape[3] // fold**2)
        responses = graph.add("Conv", features, np.moveaxis(unfolded, 3, 1), strides=[fold] * 2)
        # Clip takes only scalar limits, and each channel has its own.
        limits = np.reshape(thresholds, (-1, 1, 1))
        clipped = graph.add("Min", graph.add("Max", responses, -limits), limits)
        features = graph.add("Sub", responses, clipped)
    sub_images = graph.add("Conv", features, np.transpose(model.parameters.synthesis, (0, 3, 1, 2)))
    output = graph.add("DepthToSpace", sub_images, blocksize=sizes.block, mode="CRD")
    if sizes.fold == 1:
        return output
    ends = graph.add("Mul", graph.add("Gather", graph.add("Shape", image), [2, 3]), sizes.scale)
    return graph.add("Slice", output, [0, 0], ends, [2, 3])


def _gain_and_share(graph: _Graph, plane: str, deviation: float) -> tuple[str, str]:
    """`images.noise.gain_and_share` in the graph."""
    add, side = graph.add, noise.BLOCK
    mean = functools.partial(add, "ReduceMean", axes=[2, 3])
    for axis in (2, 3):
        plane = _mirror(graph, plane, axis, 0, 0, side)
    waves = add("Conv", plane, noise.FILTERS.reshape(-1, 1, side, side), strides=[side] * 2)
    middle, high = (
        add("Conv", add("Mul", waves, waves), x.reshape(1, -1, 1, 1)) for x in noise.BANDS
    )
    variance = mean(high)
    for _ in range(noise.ROUNDS):
        ratio = add("Min", add("Div", middle, add("Add", variance, noise.TINY)), 100.0)
        weights = add("Div", add("Mul", ratio, ratio), add("Add", add("Pow", ratio, 8.0), 1.0))
        variance = add(
            "Div", mean(add("Mul", weights, high)), add("Add", mean(weights), noise.TINY)
        )
    least = add("Div", mean(middle), noise.MOST_DETAIL**2)
    treated = add("Add", add("Max", variance, least), noise.TINY)
    return add("Div", deviation, add("Sqrt", treated)), add("Div", variance, treated)


def _black_and_span(span: Range, channels: int) -> list[np.ndarray]:
    black, white = (span.from_unit(np.full(channels, end, np.float32)) for end in (0, 1))
    return [black.reshape(-1, 1, 1), (white - black).reshape(-1, 1, 1)]


def _with_levels(graph: _Graph, model: Model, image: str) -> str:
    """`model.forward.apply` in the graph."""
    add, sizes, levels = graph.add, model.architecture, model.levels
    if levels.inputs != UNIT:
        black, span = _black_and_span(levels.inputs, sizes.channels)
        image = add("Div", add("Sub", image, black), span)
    if levels.noise:
        centred = add("Sub", image, add("ReduceMean", image, axes=[2, 3]))
        gain, share = _gain_and_share(graph, centred, levels.noise)
        restored = add("Div", _network(graph, model, add("Mul", centred, gain)), gain)
        output = add("Add", image, add("Mul", share, add("Sub", restored, centred)))
    else:
        output = _network(graph, model, image)
    if levels.outputs == UNIT:
        return output
    black, span = _black_and_span(levels.outputs, sizes.output_channels)
    return add("Add", add("Mul", output, span), black)


def to_onnx(model: Model) -> bytes:
    """Maps "luma", float32 [batch, channels, height, width], to "enlarged", as `apply` does."""
    try:
        import onnx
    except ImportError:
        raise InputError("exporting needs the onnx package; run `pip install onnx`") from None
    check_model(model)
    graph, sizes = _Graph(onnx), model.architecture
    _with_levels(graph, model, "luma")
    graph.nodes[-1].output[0] = "enlarged"

    def image(name: str, *shape: int | str) -> Any:
        return [onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, ["batch", *shape])]

    inputs = image("luma", sizes.channels, "height", "width")
    outputs = image("enlarged", sizes.output_channels, "new_height", "new_width")
    exported = onnx.helper.make_model(
        onnx.helper.make_graph(graph.nodes, "deepcam", inputs, outputs, graph.constants),
        opset_imports=[onnx.helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="deepcam_jax",
    )
    onnx.checker.check_model(exported)
    return exported.SerializeToString()
