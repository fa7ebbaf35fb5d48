"""The members of a sweep: their settings and names, and which of them run together."""

import collections
import hashlib
import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import Field
from typing import Any, NamedTuple

import numpy as np

from deepcam_jax._members import is_one_cpu
from deepcam_jax.data.equations import CHUNK_SIDE, CHUNK_TILES
from deepcam_jax.errors import InputError
from deepcam_jax.layerwise.tile_sources import TILE_SIDE
from deepcam_jax.recipes.batch import shape_key
from deepcam_jax.recipes.recipe import EitherRecipe, FinetuneRecipe, Recipe
from deepcam_jax.recipes.settings import as_text, coerce
from deepcam_jax.runs.run_folder import RunFolder

Choices = Mapping[str, Sequence[Any]]  # for each recipe key, its values or its (low, high)
_LONGEST_NAME = 120
_FIXED_KEYS = {
    "channels",
    "output_channels",
    "normalize",
    "split_stacks",
    "measure_noise",
    "one_sided",
}
_GIB = 2**30
_MOST_MEMBERS = 128  # each holds its lock open, and a process may open only so many files


class Member(NamedTuple):
    name: str
    settings: dict[str, Any]
    recipe: EitherRecipe


def _grid_values(field: Field[Any], values: Sequence[Any]) -> list[Any]:
    if isinstance(values, str) or not hasattr(values, "__len__") or len(values) == 0:
        raise InputError(f"the grid needs a list of one or more values for {field.name}")
    return list(dict.fromkeys(coerce(field, value) for value in values))


def _log_uniform(field: Field[Any], bounds: Sequence[Any], rng: np.random.Generator) -> float:
    key = field.name
    if field.type not in (int, float):
        raise InputError(f"{key} is not a single number, so it needs a grid, not a range")
    limits = [coerce(field, bound) for bound in bounds]
    if len(limits) != 2 or not 0 < limits[0] < limits[1]:
        raise InputError(f"the range of {key} needs a low and a high end, with 0 < low < high")
    value = math.exp(rng.uniform(*np.log(limits)))
    return float(np.clip(round(value) if field.type is int else float(f"{value:.3g}"), *limits))


def _name(settings: Mapping[str, Any]) -> str:
    """A folder's name. It is safe because values are numbers and known words."""
    name = ",".join(f"{key}={as_text(value).replace(',', '-')}" for key, value in settings.items())
    if len(name) <= _LONGEST_NAME:
        return name
    return f"{name[: _LONGEST_NAME - 9]}~{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def list_members(base: EitherRecipe, grid: Choices, ranges: Choices, samples: int) -> list[Member]:
    """Each point of the grid, with each of `samples` draws from the ranges."""
    if not grid and not ranges:
        raise InputError("there is nothing to sweep; give a grid or a range")
    if both := grid.keys() & ranges.keys():
        raise InputError(f"{min(both)} has both a grid and a range; give one")
    if fixed := _FIXED_KEYS & {*grid, *ranges}:
        key = min(fixed)
        raise InputError(f"scores under different values of {key} cannot be ranked; use --set")
    if samples < 1:
        raise InputError(f"samples must be at least 1, not {samples}")
    rng = np.random.default_rng(base.seed)
    draws = [
        {key: _log_uniform(base.field(key), ranges[key], rng) for key in sorted(ranges)}
        for _ in range(samples if ranges else 1)
    ]
    axes = {key: _grid_values(base.field(key), values) for key, values in grid.items()}
    members = {}
    for point, draw in itertools.product(itertools.product(*axes.values()), draws):
        changes = dict(zip(axes, point, strict=True)) | draw
        if isinstance(base, FinetuneRecipe):
            base.check_resizable(changes.keys(), changes.get("start"))
        try:
            recipe = base.replace(**changes)
        except InputError as error:
            raise InputError(f"with {_name(changes)}: {error}") from None
        settings = {key: recipe.get(key) for key in sorted(changes)}
        members[_name(settings)] = Member(_name(settings), settings, recipe)
    return list(members.values())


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
