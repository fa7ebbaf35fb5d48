"""The members of a sweep: their settings, their recipes and their names."""

import hashlib
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import Field
from typing import Any, NamedTuple

import numpy as np

from deepcam_jax.errors import InputError
from deepcam_jax.recipes.recipe import EitherRecipe, FinetuneRecipe
from deepcam_jax.recipes.settings import as_text, coerce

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
