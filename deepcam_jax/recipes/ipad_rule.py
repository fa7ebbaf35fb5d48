"""How many IPAD atoms a layer needs.

The paper asks for as many responses as a super-patch has pixels. But 2-D convolutions commute, so
responses depend on each other, and that many can still lose information. This rule counts rank.
"""

import dataclasses
import functools

import numpy as np

from deepcam_jax.analysis import subspaces
from deepcam_jax.model.architecture import Architecture

# As (widths, filter sizes, synthesis size). These keep the paper's counts, to reproduce its tables.
_PAPERS_MODEL = ((9, 25, 100), (3, 3, 3), 5)
_PUBLISHED = {_PAPERS_MODEL, ((9, 25, 64), (3, 3, 3), 3), ((64,), (3,), 3)}


def _shape(sizes: Architecture) -> tuple[tuple[int, ...], tuple[int, ...], int] | None:
    shape = sizes.widths, sizes.filter_sizes, sizes.synthesis_size
    return shape if sizes.input_width == 1 else None


def _carried(sizes: Architecture, signals: np.ndarray, counts: tuple[int, ...]) -> np.ndarray:
    """A basis of what random IPADs make of `signals`, in the layer of the last of `counts`."""
    layer, (channels, count) = len(counts) - 1, (sizes.input_width, *counts)[-2:]
    side, size = sizes.super_patch(layer), sizes.filter_sizes[layer]
    shapes = (side, side, channels), (size, size, channels)
    responses = subspaces.random_responses(signals, count, *shapes, seed=layer)
    directions, rank = subspaces.principal_directions(responses.T)
    return directions[:rank]


@functools.cache
def preserved_ranks(sizes: Architecture) -> tuple[int, ...]:
    """K for each layer: how many dimensions of a super-patch random IPADs carry to its output."""
    signals, ranks = np.eye(sizes.super_patch_values), []
    for depth in range(1, sizes.depth + 1):
        signals = _carried(sizes, signals, sizes.ipad_atoms[:depth])
        ranks.append(len(signals))
    return tuple(ranks)


@functools.cache
def with_full_rank(sizes: Architecture) -> Architecture:
    """Adds IPAD atoms to each layer that would lose rank, as long as a CAD atom is left."""
    if _shape(sizes) in _PUBLISHED:
        return sizes
    signals, counts = np.eye(sizes.super_patch_values), tuple[int, ...]()
    for least, width in zip(sizes.ipad_atoms, sizes.widths, strict=True):
        for count in range(least, max(least + 1, width)):
            carried = _carried(sizes, signals, (*counts, count))
            if len(carried) == len(signals):
                break
        signals, counts = carried, (*counts, count)
    return dataclasses.replace(sizes, ipad_atoms=counts)


def lost_rank(sizes: Architecture) -> str | None:
    """A warning if the IPADs lose information. The paper's own model is documented instead."""
    full, kept = sizes.super_patch_values, preserved_ranks(sizes)[-1]
    if kept == full or _shape(sizes) == _PAPERS_MODEL:
        return None
    layer = next(index for index, rank in enumerate(preserved_ranks(sizes)) if rank < full)
    cure = "widen it" if sizes.cad_atoms(layer) == 1 else "give it more with ipad_atoms"
    loss = f"the IPADs keep only {kept} of a super-patch's {full} dimensions"
    return f"{loss}, because layer {layer + 1} has {sizes.ipad_atoms[layer]} IPAD atoms; {cure}"
