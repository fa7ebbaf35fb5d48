"""Nodes of an ONNX graph that behave as arrays do, so that running a step on them exports it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from deepcam_jax.model.measured import white_noise
from deepcam_jax.model.operations import (
    beside,
    first_channel,
    overhanging,
    regrouped,
    side_by_side,
    smoothed,
)

_END = 2**31 - 1


class Graph:
    """Collects nodes. An input that is not a name becomes a constant."""

    def __init__(self, onnx: Any) -> None:
        self._onnx = onnx
        self.nodes: list[Any] = []
        self.constants: list[Any] = []

    def _name(self, value: Any) -> str:
        if isinstance(value, str):
            return value
        name, array = f"constant_{len(self.constants)}", np.asarray(value)
        array = array.astype(np.float32 if array.dtype.kind == "f" else np.int64)
        self.constants.append(self._onnx.numpy_helper.from_array(array, name))
        return name

    def add(self, operator: str, *inputs: Any, **attributes: Any) -> str:
        output = f"{operator.lower()}_{len(self.nodes)}"
        names = [self._name(value) for value in inputs]
        self.nodes.append(self._onnx.helper.make_node(operator, names, [output], **attributes))
        return output


@dataclasses.dataclass(frozen=True)
class Node:
    """Acts as [batch, height, width, channels], though the graph has the channels second."""

    graph: Graph
    name: str
    channels: int
    dtype = np.dtype(np.float32)
    __array_ufunc__ = None  # so that an array on its left leaves the operator to it

    @property
    def shape(self) -> tuple[None, None, None, int]:
        return None, None, None, self.channels

    def then(self, operator: str, *inputs: Any, channels: int = 0, **attributes: Any) -> Self:
        name = self.graph.add(operator, self.name, *inputs, **attributes)
        return type(self)(self.graph, name, channels or self.channels)

    def _with(self, operator: str, other: Any) -> Self:
        """An elementwise operator. `other` is a node, a number, or a number for each channel."""
        if isinstance(other, Node):
            return self.then(operator, other.name, channels=max(self.channels, other.channels))
        values = np.float32(other).reshape((1, -1, 1, 1) if np.size(other) > 1 else ())
        return self.then(operator, values, channels=max(self.channels, values.size))

    __add__ = functools.partialmethod(_with, "Add")
    __sub__ = functools.partialmethod(_with, "Sub")
    __mul__ = __rmul__ = functools.partialmethod(_with, "Mul")
    __truediv__ = functools.partialmethod(_with, "Div")
    __pow__ = functools.partialmethod(_with, "Pow")
    __abs__ = functools.partialmethod(then, "Abs")

    def __rtruediv__(self, number: float) -> Self:
        return dataclasses.replace(self, name=self.graph.add("Div", number, self.name))

    def __rsub__(self, number: float) -> Self:
        return self * -1 + number

    def __matmul__(self, matrix: np.ndarray) -> Self:
        return self.correlated(matrix.T[:, None, None])

    def mean(self, axis: tuple[int, int], keepdims: bool) -> Self:
        return self.then("ReduceMean", axes=[index + 1 for index in axis], keepdims=int(keepdims))

    def clip(self, least: Any, most: Any) -> Self:
        """By Max and Min, since Clip takes only scalar limits."""
        raised = self if least is None else self._with("Max", least)
        return raised if most is None else raised._with("Min", most)

    def correlated(self, atoms: Any, stride: int = 1) -> Self:
        """The responses to [count, rows, columns, channels]. A stride drops a part of a step."""
        filters, geometry = np.moveaxis(atoms, 3, 1), {"kernel_shape": atoms.shape[1:3]}
        return self.then("Conv", filters, channels=len(atoms), strides=[stride] * 2, **geometry)

    def cut(self, axis: int, start: int, end: int) -> Self:
        """A slice along one of the graph's axes. An `end` of 0 is the last."""
        return self.then("Slice", [start], [end or _END], [axis])

    def joined(self, axis: int, *others: Self) -> Self:
        return self.then("Concat", *(other.name for other in others), axis=axis) if others else self

    def mirrored(self, before: int, after: int, axes: tuple[int, ...] = (2, 3)) -> "Node":
        """The image, padded as NumPy's "symmetric" mode does.

        It is built of slices, since Pad lacks that mode and OpenCV 4 cannot ask for a shape.
        """
        if not axes:
            return self
        axis = axes[0]

        def reflections(start: int, end: int) -> "Node":
            """Several, since in a narrow image some of the lines are empty."""
            first, *rest = (self.cut(axis, at, at + 1) for at in reversed(range(start, end)))
            flipped = first.joined(axis, *rest)
            pair = [self.cut(axis, start, end), flipped] if rest else []
            return flipped.joined(axis, *pair * ((end - start) // 2))

        parts = [reflections(0, before).cut(axis, -before, 0), self] if before else [self]
        parts += [reflections(-after, 0).cut(axis, 0, after)] if after else []
        return parts[0].joined(axis, *parts[1:]).mirrored(before, after, axes[1:])


@regrouped.register
def _(values: Node, channels: int) -> Node:
    return values.then("Reshape", [-1, channels, 0, 0], channels=channels)


@side_by_side.register
def _(values: Node, *others: Node) -> Node:
    channels = sum(node.channels for node in (values, *others))
    return dataclasses.replace(values.joined(1, *others), channels=channels)


@first_channel.register
def _(values: Node) -> Node:
    return dataclasses.replace(values.cut(1, 0, 1), channels=1)


@beside.register
def _(values: Node, axis: int) -> tuple[Node, Node]:
    wide = values.mirrored(2, 2, (axis := axis + 1,))
    padded = wide.cut(axis, 0, 1).joined(axis, values, wide.cut(axis, -1, 0))
    return padded.cut(axis, 0, -2), padded.cut(axis, 2, 0)


@overhanging.register
def _(values: Node, axis: int, function: Callable[[Node], Node]) -> Node:
    first, last = values.cut(axis := axis + 1, 0, 1), values.cut(axis, -1, 0)
    return function(first.joined(axis, first, values, last, last)).cut(axis, 2, -2)


@smoothed.register
def _(values: Node, *distances: int) -> Node:
    wide, count = values.mirrored(sum(distances), sum(distances)), values.channels
    for step in distances:
        filters = np.full((count, 1, 3, 3), 1 / 9)
        wide = wide.then("Conv", filters, group=count, kernel_shape=[3, 3], dilations=[step] * 2)
    return wide


@white_noise.block_cosines.register
def _(planes: Node) -> Node:
    side = white_noise.BLOCK
    return planes.mirrored(0, side - 1).correlated(
        white_noise.FILTERS.reshape(-1, side, side, 1), side
    )
