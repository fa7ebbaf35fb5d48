"""The samples of Algorithm 1, cut from signals of any size without copying the signals."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from deepcam_jax.analysis.toeplitz import Shape
from deepcam_jax.errors import InputError

Stacks = Sequence[np.ndarray]  # each [count, *signal_shape]

# h factorises a square matrix with the side of a super-patch's size at every step.
_LARGEST_GIVEN, _LARGEST_CUT = 1024, 256
_LARGEST_DUALS = 2**24


def as_stacks(signals: Any, filter_shape: Shape) -> Stacks:
    """From one signal, a stack of them, or a list of signals of different sizes."""
    is_list = isinstance(signals, list | tuple) and len(signals) > 0 and np.ndim(signals[0]) > 0
    shapes = {np.shape(signal) for signal in signals} if is_list else set()
    are_apart = len(shapes) > 1 or any(
        len(shape) == len(filter_shape) and math.prod(shape) > _LARGEST_GIVEN for shape in shapes
    )
    stacks = []
    for array in map(np.asarray, signals if are_apart else [signals]):
        stack = array[None] if array.ndim == len(filter_shape) else array
        if not fits(filter_shape, stack.shape[1:]) or not len(stack):
            raise InputError(
                f"a filter of shape {filter_shape} does not fit signals of shape {array.shape}; "
                "give one filter side for each axis of a signal"
            )
        if stack.dtype.kind not in "biuf":
            raise InputError(f"the signals must be real numbers, not {stack.dtype}")
        if not np.isfinite([stack.min(), stack.max()]).all():
            raise InputError("the signals must be finite; split them where they have gaps")
        stacks.append(stack)
    return stacks


def fits(inner: Shape, outer: Shape) -> bool:
    return len(inner) == len(outer) and all(1 <= a <= b for a, b in zip(inner, outer, strict=True))


def smallest_shape(stacks: Stacks) -> Shape:
    return tuple(np.min([stack.shape[1:] for stack in stacks], axis=0).tolist())


def super_patch_for(stacks: Stacks, filter_shape: Shape) -> Shape:
    """Many small signals are super-patches already. Others are cut to at most 4 filters a side."""
    smallest, taps = smallest_shape(stacks), math.prod(filter_shape)
    if len(stacks) == 1 and math.prod(smallest) <= min(len(stacks[0]), _LARGEST_GIVEN):
        return smallest
    for margin in range(3 * max(filter_shape), 0, -1):
        sides = zip(filter_shape, smallest, strict=True)
        shape = tuple(min(side + margin, 4 * side, length) for side, length in sides)
        size, positions = math.prod(shape), math.prod(np.subtract(shape, filter_shape) + 1)
        if size <= max(_LARGEST_CUT, 2 * taps) and size * positions * taps <= _LARGEST_DUALS:
            break
    return shape


def windows(stacks: Stacks, shape: Shape, most: int, rng: np.random.Generator) -> np.ndarray:
    """[count, *shape] in float64: every window of the signals, or `most` drawn from them."""
    views = [sliding_window_view(stack, (1, *shape)) for stack in stacks]
    grids = [view.shape[: 1 + len(shape)] for view in views]
    starts = np.cumsum([0, *map(math.prod, grids)])
    # Sorted, so that a signal on disk is read from start to end.
    chosen = np.sort(rng.choice(starts[-1], min(starts[-1], most), replace=False))
    shares = np.split(chosen, np.searchsorted(chosen, starts[1:-1]))
    parts = [
        view[np.unravel_index(share - start, grid)]
        for view, grid, share, start in zip(views, grids, shares, starts, strict=False)
    ]
    return np.concatenate(parts, dtype=np.float64).reshape(-1, *shape)
