"""What each stage of one run is given."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from deepcam_jax._parallel import on_cpu
from deepcam_jax.errors import InputError
from deepcam_jax.images.metrics import decibels
from deepcam_jax.model.forward import predict
from deepcam_jax.model.parameters import Parameters
from deepcam_jax.recipes.recipe import BaseRecipe
from deepcam_jax.runs.lanes import Lane
from deepcam_jax.samples.pool import Pools
from deepcam_jax.samples.tiles import Sampler, Tiles

AnyRecipe = TypeVar("AnyRecipe", bound=BaseRecipe)
Predictor = Callable[[Any, Any], jax.Array]

_SCORE_CHUNKS, _SCORE_TILES, _SCORE_SIDE = 48, 4, 24


class DivergedError(InputError):
    """Learning gave NaN or infinity, or met a singular matrix."""


def check_finite(values: Any, what: str, cure: str) -> None:
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(values)):
        raise DivergedError(f"{what} gave NaN or infinity; {cure}")


@functools.partial(jax.jit, static_argnames="predictor")
def _mean_squared_error(weights: Any, tiles: Tiles, *, predictor: Predictor) -> jax.Array:
    return jnp.mean((predictor(weights, tiles.inputs) - tiles.targets) ** 2)


@dataclasses.dataclass(frozen=True)
class Context(Generic[AnyRecipe]):
    """`history` gains a record from each stage, and `announce` is told when one starts."""

    recipe: AnyRecipe
    pools: Pools
    lane: Lane = dataclasses.field(default_factory=Lane)
    history: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    announce: Callable[[str], object] = lambda stage: None
    _score_tiles: dict[tuple[int, bool], Sequence[Tiles]] = dataclasses.field(default_factory=dict)

    @property
    def training(self) -> Sampler:
        return Sampler(self.pools.training, self.recipe)

    def record(self, stage: str, **facts: Any) -> None:
        self.history.append({"stage": stage, **facts})

    def psnr(
        self,
        weights: Parameters | Any,
        field: int,
        predictor: Predictor = predict,
        held_out: bool = True,
    ) -> float:
        """The PSNR over a fixed set of 192 tiles, which are the same for every `field`."""
        if (field, held_out) not in self._score_tiles:
            pool = self.pools.held_out if held_out else self.pools.training
            sampler = Sampler(pool, self.recipe.replace(max_contrast=1))
            self._score_tiles[field, held_out] = self.lane.share(
                lambda: sampler.draw(
                    _SCORE_CHUNKS * _SCORE_TILES, _SCORE_SIDE, field, "score"
                ).split(_SCORE_CHUNKS if on_cpu() else 1)
            )
        chunks = given(self._score_tiles[field, held_out])
        errors = self.lane.map(_mean_squared_error, weights, chunks, predictor=predictor)
        error = float(np.mean(list(errors)))
        return decibels(error) if math.isfinite(error) else math.nan


def given(chunks: Sequence[Tiles]) -> Iterator[Callable[[], Tiles]]:
    """Tiles that are already drawn, in the form that `Lane.map` takes."""
    return (functools.partial(chunks.__getitem__, index) for index in range(len(chunks)))
