"""A model as an ONNX graph of standard operators."""

from typing import Any

import numpy as np

from deepcam_jax.errors import InputError, require
from deepcam_jax.export.onnx_values import Graph, Node
from deepcam_jax.model.architecture import Architecture, across_scales, margins
from deepcam_jax.model.context import Context
from deepcam_jax.model.forward import shuffle, with_steps
from deepcam_jax.model.operations import side_by_side
from deepcam_jax.model.parameters import Model, OneSided, check_model

_Sized = tuple[Node, int]  # features, and their side less a whole number of periods
OPSET, _IR_VERSION = 17, 8
_INT64 = 7  # among ONNX's types


def _indices(image: Node, axis: int, scale: int) -> str:
    """0, 1, 2, ... up to `scale` times an axis's length, counted without asking for a shape."""
    line = image
    for other in {0, 1, 2, 3} - {axis}:
        line = line.cut(other, 0, 1)
    ones = line.joined(axis, *[line] * (scale - 1)) * 0 + 1
    # As integers, since half precision could not count beyond 2,048.
    return ones.then("Cast", to=_INT64).then("CumSum", axis, exclusive=1).then("Reshape", [-1]).name


def _pooled(value: _Sized) -> _Sized:
    return value[0].then("AveragePool", kernel_shape=[2, 2], strides=[2, 2]), value[1] // 2


def _joined(coarse: _Sized, fine: _Sized) -> _Sized:
    start, end = fine[1] // 2 - coarse[1] + 1, fine[1] % 2 - 1
    repeated = coarse[0].joined(1, *[coarse[0]] * 3).then("DepthToSpace", blocksize=2)
    skip = fine[0].cut(2, start, -start).cut(3, start, -start)
    return skip + repeated.cut(2, 1, end).cut(3, 1, end), fine[1] - 2 * start


def _padded(image: Node, sizes: Architecture) -> Node:
    """The mirrored image. With pooling it is whole periods, so that every parity is known."""
    before, after = (margin * sizes.fold for margin in margins(sizes.receptive_field))
    if not sizes.pooling:
        return image.mirrored(before, after + sizes.fold - 1)
    side, channels = sizes.period, image.channels
    copies = np.eye(channels * side**2).reshape(-1, channels, side, side).transpose(0, 2, 3, 1)
    blocks = image.mirrored(before, after + side - 1).correlated(copies, side)
    return blocks.then("DepthToSpace", channels=channels, blocksize=side, mode="CRD")


def _network(model: Model, image: Node) -> Node:
    sizes = model.architecture

    def layer(index: int, value: _Sized) -> _Sized:
        atoms, thresholds = model.parameters.layers[index]
        # The first layer reads pixels, so its folded atoms become larger ones with a stride.
        fold = 1 if index else sizes.fold
        unfolded = shuffle(np.moveaxis(np.asarray(atoms), 3, 0), atoms.shape[3] // fold**2)
        responses = value[0].correlated(unfolded, fold)
        side = value[1] - atoms.shape[1] + 1
        if isinstance(thresholds, OneSided):
            return responses.clip(thresholds.floors(len(atoms)), None), side
        return responses - responses.clip(-thresholds, thresholds), side

    features, _ = across_scales(sizes.poolings, (_padded(image, sizes), 0), layer, _pooled, _joined)
    sub_images, outputs = features.correlated(model.parameters.synthesis), sizes.output_channels
    output = sub_images.then("DepthToSpace", channels=outputs, blocksize=sizes.block, mode="CRD")
    for axis in (2, 3) if sizes.period > 1 else ():
        output = output.then("Gather", _indices(image, axis, sizes.scale), axis=axis)
    return output


def _slice_by_slice(model: Model, stack: Node) -> Node:
    """The output for [batch, channels, slices, height, width], whose ends are mirrored."""
    count, graph = model.context, stack.graph
    padded = stack.then("Pad", [0, 0, count, 0, 0] * 2, mode="reflect")
    first, *others = (padded.cut(2, i, i - 2 * count) for i in range(2 * count + 1))
    windows = side_by_side(first, *others).then("Transpose", perm=[0, 2, 1, 3, 4])

    def sides(value: Node, start: int, end: int) -> str:
        return value.then("Shape", start=start, end=end).name

    batch = windows.then("Reshape", graph.add("Concat", [-1], sides(windows, 2, 5), axis=0))
    output = with_steps(model, batch, _network)
    shape = graph.add("Concat", sides(windows, 0, 2), sides(output, 1, 4), axis=0)
    return output.then("Reshape", shape).then("Transpose", perm=[0, 2, 1, 3, 4])


def for_export(model: Model, stacks: bool) -> Model:
    """A model that can do without neighbours does, unless it learned along one axis of stacks."""
    if stacks and not model.context:
        raise InputError("this model sees no neighbours, so it takes frames and not stacks")
    context = model.step(Context)
    return model if stacks or (context and context.axis) else model.for_lone_frames()


def to_onnx(model: Model, channels: int | None = None, stacks: bool = False) -> bytes:
    """A graph from "luma", float32 [batch, channels, height, width], to "enlarged", as `apply` is.

    `channels` are by default the network's own. Three are RGB. With context, the graph takes
    those of each slice of a window in turn. "microscope" takes lone frames, unless `stacks` is set.
    """
    check_model(model)
    return serialized(for_export(model, stacks), channels)


def serialized(model: Model, channels: int | None, takes_stacks: bool = False) -> bytes:
    """Its steps may be fitted. If it `takes_stacks`, an axis of slices comes before the rows."""
    onnx = require("onnx", "exporting", "export")
    if model.bands and channels not in (None, model.bands):
        raise InputError(f"the model takes its {model.bands} bands together")
    graph = Graph(onnx)
    channels = channels or model.bands or model.architecture.channels
    image = Node(graph, "luma", channels * (1 if takes_stacks else 2 * model.context + 1))
    output = _slice_by_slice(model, image) if takes_stacks else with_steps(model, image, _network)
    graph.nodes[-1].output[0] = "enlarged"

    def described(name: str, *shape: int | str) -> Any:
        return [onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, ["batch", *shape])]

    slices = ["slices"] if takes_stacks else []
    inputs = described("luma", image.channels, *slices, "height", "width")
    outputs = described("enlarged", output.channels, *slices, "new_height", "new_width")
    body = onnx.helper.make_graph(graph.nodes, "deepcam", inputs, outputs, graph.constants)
    versions = {"opset_imports": [onnx.helper.make_opsetid("", OPSET)], "ir_version": _IR_VERSION}
    exported = onnx.helper.make_model(body, producer_name="deepcam_jax", **versions)
    onnx.checker.check_model(exported, full_check=True)
    return exported.SerializeToString()
