"""The recipes of runs that are learned together."""

import dataclasses
from collections.abc import Hashable, Sequence

import numpy as np

from deepcam_jax.recipes.recipe import BaseRecipe


def shape_key(recipe: BaseRecipe) -> Hashable:
    """Equal for recipes that make the same compiled calls on the same pools."""
    fields = dataclasses.fields(recipe)
    return tuple(getattr(recipe, field.name) for field in fields if not field.metadata["batched"])


@dataclasses.dataclass(frozen=True)
class Recipes[AnyRecipe: BaseRecipe]:
    """One for each member of a batch. They differ only in keys that are `batched`."""

    members: Sequence[AnyRecipe]

    def __post_init__(self) -> None:
        if len(set(map(shape_key, self.members))) != 1:
            raise ValueError("a batch needs recipes that differ only in their batched keys")

    @property
    def shared(self) -> AnyRecipe:
        """A recipe from which to read the keys that are not batched."""
        return self.members[0]

    def column(self, key: str) -> np.ndarray:
        """A key's values along the axis of members, which has length one if they are all equal."""
        values = [recipe.get(key) for recipe in self.members]
        return np.array(values if len(set(values)) > 1 else values[:1])
