"""The U-Net (Ronneberger et al., 2015): the order in which layers at several scales are joined.

A layer's `pooling` is the side of the blocks whose averages it works on. On the way down to a
coarser layer the features are set aside, and on the way back up they are added again.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

Value = TypeVar("Value")
POOLINGS = (1, 2, 4, 8)


def across_scales(
    pooling: Sequence[int],
    value: Value,
    layer: Callable[[int, Value], Value],
    down: Callable[[Value], Value],
    up: Callable[[Value, Value], Value],
) -> Value:
    """The value after every layer, back at the finest scale.

    `layer(index, value)` runs one, `down(value)` halves the scale, and `up(coarse, skip)` joins.
    """
    skips: list[Value] = []
    for index, wanted in enumerate((*pooling, 1)):
        while 2 ** len(skips) < wanted:
            skips.append(value)
            value = down(value)
        while 2 ** len(skips) > wanted:
            value = up(value, skips.pop())
        if index < len(pooling):
            value = layer(index, value)
    return value


def lost_rows(filter_sizes: Sequence[int], pooling: Sequence[int]) -> int:
    """How many rows, and columns, unpadded layers lose.

    A return from a coarser scale drops one more on each side, so that the loss is the same whether
    or not a row was left over from pooling.
    """
    return across_scales(
        pooling,
        0,
        layer=lambda index, lost: lost + filter_sizes[index] - 1,
        down=lambda lost: 0,
        up=lambda coarse, skip: skip + 2 * coarse + 2,
    )
