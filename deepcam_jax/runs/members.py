"""The members of a sweep: their recipes, their names, and which of them can share a `vmap`."""

import dataclasses
import hashlib
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from deepcam_jax.errors import InputError, unknown
from deepcam_jax.recipes.recipe import Recipe
from deepcam_jax.recipes.settings import as_text, coerce
from deepcam_jax.samples.equations import CHUNK_SIDE, CHUNK_TILES

_FIELDS = {field.name: field for field in dataclasses.fields(Recipe)}
_LONGEST_NAME = 120


class Member(NamedTuple):
    name: str
    settings: dict[str, Any]
    recipe: Recipe


def _field(key: str) -> dataclasses.Field[Any]:
    if key not in _FIELDS:
        raise unknown("recipe key", key, _FIELDS)
    return _FIELDS[key]


def _grid_values(key: str, values: Sequence[Any]) -> list[Any]:
    if isinstance(values, str) or not hasattr(values, "__len__") or len(values) == 0:
        raise InputError(f"the grid needs a list of one or more values for {key}")
    return list(dict.fromkeys(coerce(_field(key), value) for value in values))


def _log_uniform(key: str, bounds: Sequence[Any], rng: np.random.Generator) -> float:
    field = _field(key)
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


def list_members(
    base: Recipe,
    grid: Mapping[str, Sequence[Any]],
    ranges: Mapping[str, Sequence[Any]],
    samples: int,
) -> list[Member]:
    """Each point of the grid, with each of `samples` draws from the ranges."""
    if not grid and not ranges:
        raise InputError("there is nothing to sweep; give a grid or a range")
    if both := grid.keys() & ranges.keys():
        raise InputError(f"{min(both)} has both a grid and a range; give one")
    if samples < 1:
        raise InputError(f"samples must be at least 1, not {samples}")
    rng = np.random.default_rng(base.seed)
    draws = [
        {key: _log_uniform(key, ranges[key], rng) for key in sorted(ranges)}
        for _ in range(samples if ranges else 1)
    ]
    axes = {key: _grid_values(key, values) for key, values in grid.items()}
    members = {}
    for point, draw in itertools.product(itertools.product(*axes.values()), draws):
        changes = dict(zip(axes, point, strict=True)) | draw
        recipe = base.replace(**changes)
        settings = {key: getattr(recipe, key) for key in sorted(changes)}
        members[_name(settings)] = Member(_name(settings), settings, recipe)
    return list(members.values())


def member_bytes(recipe: Recipe) -> int:
    """An estimate of one member's peak memory, on the device and the host together."""
    sizes, needs = recipe.architecture, []
    for layer, width in enumerate(sizes.widths):
        window, taps = sizes.super_patch(layer + 1), math.prod(sizes.atom_shape(layer)[1:])
        lagged_sums = window**3 * (2 * window - 1) * width**2
        features = CHUNK_TILES * (CHUNK_SIDE + 3 * window) ** 2 * width
        patches = recipe.batches * recipe.batch_patches * (taps + 3 * sizes.scale**2 * 9)
        needs.append(32 * lagged_sums + 12 * features + 4 * patches)
        needs.append(32 * sizes.cad_atoms(layer) * recipe.batch_patches + 16 * patches)
    return max(needs)
