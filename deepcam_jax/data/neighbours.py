"""What the stacks among a run's inputs decide of its `context`."""

import logging
from collections.abc import Iterator, Sequence
from typing import Any

from deepcam_jax.data.planes import Plane, by_stack
from deepcam_jax.errors import InputError
from deepcam_jax.images import slices
from deepcam_jax.recipes.recipe import BaseRecipe

_LOG = logging.getLogger(__name__)

_USUAL_CONTEXT, _ONE_SIDED_CONTEXT = 2, 5


def _axes(recipe: BaseRecipe, planes: Sequence[Plane]) -> Iterator[tuple[Plane, str, int]]:
    """For each stack, its first plane, the axis of its neighbours if any, and that one's length."""
    for plane, *_ in by_stack(planes):
        axis = slices.slice_axis(image := plane.load().image, recipe.neighbours.axis)
        yield plane, axis, slices.indices_along(image, axis).shape[1] if axis else 1


def most(recipe: BaseRecipe) -> int:
    """The neighbours on each side that a recipe may come to have."""
    usual = _ONE_SIDED_CONTEXT if recipe.one_sided else _USUAL_CONTEXT
    return usual if recipe.context < 0 else recipe.context


def decided(recipe: Any, planes: Sequence[Plane]) -> Any:
    """The recipe, with a context of -1 decided, and with the axis that all the stacks have."""
    if recipe.context < 0:
        lengths = [length for *_, length in _axes(recipe, planes)] or [1]
        count = min(most(recipe), (min(lengths) - 1) // 2)
        recipe = recipe.replace(context=count if count >= _USUAL_CONTEXT else 0)
        if max(lengths) > 1 and not recipe.context:
            cure = "set context, and perhaps context_axis, to change that"
            _LOG.info("no neighbours are used, since an input has under five slices; %s", cure)
    axes = {axis for _, axis, _ in _axes(recipe, planes)} if recipe.context else set()
    if not axes or "" in axes:
        return recipe
    along = " or ".join(sorted(x if x in "ZT" else "the unnamed axis" for x in axes))
    cure = "context=0 makes a model for single pictures"
    _LOG.info(
        "the model sees neighbours along %s, %d on each side; %s", along, recipe.context, cure
    )
    is_named = axes in ({"Z"}, {"T"}) and recipe.context_axis == "auto"
    return recipe.replace(context_axis=axes.pop()) if is_named else recipe


def check(recipe: BaseRecipe, planes: Sequence[Plane]) -> None:
    """Refuses a context that the inputs cannot fill."""
    if not (context := recipe.neighbours).count:
        return
    if not planes and not (recipe.sensor_noise and recipe.one_sided):
        raise InputError("context is learned from stacks that are given as --inputs; set it to 0")
    for plane, axis, length in _axes(recipe, planes):
        name = plane.source_name
        slices.context_axis(plane.load().image, context.count, context.axis, name)
        if axis in "ZT" and context.axis not in (None, axis):
            raise InputError(f"{name} has no axis {context.axis}; set context_axis={axis}")
        if length <= context.count:
            cause = f"{name} has {length} slices, which is too few for context={context.count}"
            raise InputError(f"{cause}; set it to {length - 1} or less")
