"""tifffile's description of the arrays that it was given."""

import dataclasses
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

from deepcam_jax.formats.families.tiff.pages import Stack, layout
from deepcam_jax.formats.picture import Annotation, Picture


@dataclasses.dataclass(frozen=True)
class Shaped(Annotation):
    """`is_appended`: each page was written as an array of its own."""

    properties: Mapping[str, Any]
    is_appended: bool = False

    @property
    def name(self) -> str:
        return "the array's properties" if self.properties.keys() - {"axes"} else ""

    def tiff_options(self, picture: Picture) -> dict[str, Any]:
        axes = {"axes": picture.image.axes} if "axes" in self.properties else {}
        each: list[dict[str, Any]] = [{}] * (picture.image.plane_count if self.is_appended else 1)
        return {"metadata": {**self.properties, **axes}, "description": None, "each_page": each}


def _stack(pages: Sequence[Any]) -> Stack | None:
    """The array that begins at the first page, unless its description is untrue."""
    first = pages[0]
    description = first.shaped_description or ""
    said = json.loads(description) if description.startswith("{") else {}
    shape, is_truncated = tuple(said.pop("shape", ())), said.pop("truncated", None)
    own = first.axes.replace("Z", "")
    sides = tuple(side for axis, side in zip(first.axes, first.shape, strict=True) if axis != "Z")
    for end in range(len(shape), len(own) - 1, -1):  # it may end in axes of length one
        stack = shape[: end - len(own)]
        count = 1 if is_truncated else math.prod(stack) // first.imagedepth
        is_whole = 0 < count <= len(pages) and len(set(map(layout, pages[:count]))) == 1
        if is_whole and shape[len(stack) :] == sides + (1,) * (len(shape) - end):
            axes = "Q" * len(stack) + own + "Q" * (len(shape) - end)
            array = shape, said.get("axes", axes), "axes" in said
            return Stack(list(pages[:count]), stack, "Q" * len(stack), Shaped(said), array=array)
    return None


def stacks(pages: Sequence[Any]) -> list[Stack]:
    """One for each array, or none. Lone planes that are all alike are the frames of one stack."""
    found: list[Stack] = []
    while pages:
        if (stack := _stack(pages)) is None:
            return []
        found, pages = [*found, stack], pages[len(stack.pages) :]
    kinds = {(layout(one.pages[0]), one.shape, one.pages[0].shaped_description) for one in found}
    if len(kinds) == 1 < len(found) and not found[0].shape:
        said = json.loads(kinds.pop()[2])
        annotation = Shaped({key: said[key] for key in said.keys() - {"shape", "axes"}}, True)
        return [Stack.of([one.pages[0] for one in found], {"I": len(found)}, annotation)]
    return found
