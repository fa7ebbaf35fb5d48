"""A model as an ONNX graph of standard operators."""

import functools
from typing import Any

import numpy as np

from deepcam_jax.errors import InputError
from deepcam_jax.images import noise
from deepcam_jax.images.ranges import UNIT, Range
from deepcam_jax.model.architecture import margins
from deepcam_jax.model.forward import shuffle
from deepcam_jax.model.parameters import Model, check_model

_OPSET, _IR_VERSION = 17, 8
_INT64 = 7  # among ONNX's types
_END = 2**31 - 1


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


def _mirror(graph: _Graph, image: str, axis: int, before: int, after: int) -> str:
    """Pad has no mode that repeats the edge, and OpenCV 4 has no shapes and no backward steps."""

    def cut(values: str, start: int, end: int) -> str:
        return graph.add("Slice", values, [start], [end or _END], [axis])

    def joined(*parts: str) -> str:
        return graph.add("Concat", *parts, axis=axis) if parts[1:] else parts[0]

    def reflections(start: int, end: int) -> str:
        """One would do, but in a narrow image some of the lines are empty."""
        flipped = joined(*(cut(image, line, line + 1) for line in reversed(range(start, end))))
        pairs = (end - start) // 2
        return joined(flipped, *[cut(image, start, end), flipped] * pairs) if pairs else flipped

    parts = [image]
    if before:
        parts.insert(0, cut(reflections(0, before), -before, 0))
    if after:
        parts.append(cut(reflections(-after, 0), 0, after))
    return joined(*parts)


def _convolved(graph: _Graph, image: str, filters: np.ndarray, stride: int = 1) -> str:
    """Filters are [outputs, inputs, rows, columns]. A stride drops what does not fill a step."""
    return graph.add("Conv", image, filters, kernel_shape=filters.shape[2:], strides=[stride] * 2)


def _indices(graph: _Graph, image: str, axis: int, scale: int) -> str:
    """0, 1, 2, ... up to `scale` times an axis's length, counted without asking for a shape."""
    line = image
    for other in {0, 1, 2, 3} - {axis}:
        line = graph.add("Slice", line, [0], [1], [other])
    ones = graph.add(
        "Add", graph.add("Mul", graph.add("Concat", *[line] * scale, axis=axis), 0.0), 1.0
    )
    counts = graph.add("Reshape", graph.add("CumSum", ones, axis, exclusive=1), [-1])
    return graph.add("Cast", counts, to=_INT64)


def _network(graph: _Graph, model: Model, image: str) -> str:
    sizes, features = model.architecture, image
    before, after = (margin * sizes.fold for margin in margins(sizes.receptive_field))
    for axis in (2, 3):
        features = _mirror(graph, features, axis, before, after + sizes.fold - 1)
    for index, (atoms, thresholds) in enumerate(model.parameters.layers):
        # The first layer reads pixels, so its folded atoms become larger ones with a stride.
        fold = 1 if index else sizes.fold
        unfolded = shuffle(np.moveaxis(np.asarray(atoms), 3, 0), atoms.shape[3] // fold**2)
        responses = _convolved(graph, features, np.moveaxis(unfolded, 3, 1), fold)
        # Clip takes only scalar limits, and each channel has its own.
        limits = np.reshape(thresholds, (1, -1, 1, 1))
        clipped = graph.add("Min", graph.add("Max", responses, -limits), limits)
        features = graph.add("Sub", responses, clipped)
    sub_images = _convolved(graph, features, np.transpose(model.parameters.synthesis, (0, 3, 1, 2)))
    output = graph.add("DepthToSpace", sub_images, blocksize=sizes.block, mode="CRD")
    for axis in (2, 3) if sizes.fold > 1 else ():
        output = graph.add("Gather", output, _indices(graph, image, axis, sizes.scale), axis=axis)
    return output


def _gain_and_share(graph: _Graph, plane: str, deviation: float) -> tuple[str, str]:
    """`images.noise.gain_and_share` in the graph."""
    add, side = graph.add, noise.BLOCK
    mean = functools.partial(add, "ReduceMean", axes=[2, 3])
    for axis in (2, 3):
        plane = _mirror(graph, plane, axis, 0, side - 1)
    waves = _convolved(graph, plane, noise.FILTERS.reshape(-1, 1, side, side), side)
    middle, high = (
        _convolved(graph, add("Mul", waves, waves), x.reshape(1, -1, 1, 1)) for x in noise.BANDS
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
    return [black.reshape(1, -1, 1, 1), (white - black).reshape(1, -1, 1, 1)]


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
    onnx.checker.check_model(exported, full_check=True)
    return exported.SerializeToString()
