"""Which members of a sweep run together, and how many at a time."""

import collections
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from deepcam_jax._members import is_one_cpu
from deepcam_jax.data.equations import CHUNK_SIDE, CHUNK_TILES
from deepcam_jax.layerwise.tile_sources import TILE_SIDE
from deepcam_jax.recipes.batch import shape_key
from deepcam_jax.recipes.recipe import EitherRecipe, FinetuneRecipe, Recipe
from deepcam_jax.runs.run_folder import RunFolder

_GIB = 2**30
_MOST_MEMBERS = 128  # each holds its lock open, and a process may open only so many files


def groups(folders: Mapping[str, RunFolder]) -> list[list[str]]:
    """The members' names, by their shapes and by how far they have come."""
    found: dict[Hashable, list[str]] = collections.defaultdict(list)
    for name, folder in folders.items():
        found[shape_key(folder.recipe), len(folder.checkpoint().history)].append(name)
    return list(found.values())


def member_bytes(recipe: EitherRecipe) -> int:
    """An estimate of one member's peak memory, on the device and the host together."""
    sizes, needs = recipe.architecture, []
    for layer, width in enumerate(sizes.widths):
        window, taps = sizes.super_patch(layer + 1), math.prod(sizes.atom_shape(layer)[1:])
        lagged_sums = window**3 * (2 * window - 1) * width**2
        features = CHUNK_TILES * (CHUNK_SIDE + 3 * window) ** 2 * width
        if isinstance(recipe, Recipe):
            patches = recipe.batches * recipe.batch_patches * (taps + 3 * sizes.scale**2 * 9)
            pool = 5 * recipe.fit_pool * (TILE_SIDE + window) ** 2 * width
            if recipe.starts_at_identity:
                needs.append(pool + 12 * features)
            else:
                needs.append(pool + 32 * lagged_sums + 12 * features + 4 * patches)
                needs.append(32 * sizes.cad_atoms(layer) * recipe.batch_patches + 16 * patches)
        else:
            pixels = recipe.batch_tiles * (recipe.tile_size + sizes.receptive_field) ** 2
            needs.append(32 * lagged_sums + 48 * features + 24 * pixels * sum(sizes.widths))
    return max(needs)


def batch_size(
    recipe: EitherRecipe, count: int, devices: Sequence[Any], memory_gib: float | None
) -> int:
    """The members in a batch: a multiple of the device count, even over as few rounds as fit."""
    if isinstance(recipe, FinetuneRecipe) and is_one_cpu():
        return 1  # taking turns at every step would gain nothing, and delay every result
    if memory_gib is None:
        limit = (devices[0].memory_stats() or {}).get("bytes_limit")
        memory_gib = 0.75 * limit * len(devices) / _GIB if limit else 4
    members = min(memory_gib * _GIB / member_bytes(recipe), _MOST_MEMBERS)
    rounds = math.ceil(count / (max(int(members / len(devices)), 1) * len(devices)))
    return math.ceil(count / (rounds * len(devices))) * len(devices)
