"""A model or any other system, as a function from padded pixels to more pixels."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from deepcam_jax.images import turns
from deepcam_jax.images.ranges import Levels
from deepcam_jax.images.resize import KERNEL_RADIUS
from deepcam_jax.inference.tiling import enlarge_in_tiles
from deepcam_jax.model.architecture import Architecture
from deepcam_jax.model.parameters import Model, check_model
from deepcam_jax.model.shipped import bicubic_model

_SYSTEM_MARGIN = 12  # wider than the reach of any baseline


@runtime_checkable
class System(Protocol):
    """An upscaler that is not a DeepCAM, such as a baseline."""

    @property
    def scale(self) -> int: ...

    def upscale(self, luma: np.ndarray) -> np.ndarray:
        """Enlarges a 2-D float array by `scale`."""


class Enlarger(NamedTuple):
    """`enlarge` takes whole blocks of `fold` pixels, with `margin` pixels of context round them."""

    sizes: Architecture
    levels: Levels
    margin: int
    enlarge: Callable[[np.ndarray], np.ndarray]


def sizes_and_levels(model: Model | System) -> tuple[Architecture, Levels]:
    """Any other system enlarges one plane in [0, 1], as bicubic does."""
    like = model if isinstance(model, Model) else bicubic_model(model.scale)
    return like.architecture, like.levels


def enlarger_of(model: Model | System, ensemble: bool) -> Enlarger:
    (sizes, levels), symmetries = sizes_and_levels(model), turns.ALL
    if isinstance(model, Model):
        check_model(model)
        # A model that learned a lopsided blur would undo the wrong one in a turned picture.
        symmetries = (
            model.provenance[-1].get("symmetries", turns.ALL) if model.provenance else turns.ALL
        )
        margin = max(sizes.receptive_field // 2, KERNEL_RADIUS) * sizes.fold
        once: Callable[[np.ndarray], np.ndarray] = functools.partial(
            enlarge_in_tiles, model, margin=margin
        )
    else:
        margin, within = _SYSTEM_MARGIN, slice(*np.array([1, -1]) * _SYSTEM_MARGIN * model.scale)
        once = lambda plane: model.upscale(plane[..., 0])[within, within, None]  # noqa: E731

    def averaged(image: np.ndarray) -> np.ndarray:
        outputs = (turns.turned_back(once(turns.turned(image, k)), k) for k in symmetries)
        return functools.reduce(np.add, outputs) / len(symmetries)

    return Enlarger(sizes, levels, margin, averaged if ensemble else once)
