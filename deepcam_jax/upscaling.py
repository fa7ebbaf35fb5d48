"""Any image through any model, to any size."""

import math

import numpy as np
from numpy.typing import ArrayLike

from deepcam_jax._files import PathLike
from deepcam_jax.errors import InputError
from deepcam_jax.model.parameters import Model
from deepcam_jax.model.pictures import System, checked_for, enlarge_to
from deepcam_jax.model.shipped import load, load_for_factor

ModelLike = Model | System | PathLike | None


def _target_size(
    shape: tuple[int, ...], scale: float | None, width: int | None, height: int | None
) -> tuple[int, int] | None:
    """The (height, width) asked for, if any. One side alone keeps the proportions."""
    if width is None and height is None:
        if scale is not None and not 1 < scale < math.inf:
            raise InputError(f"the scale must be above 1, not {scale}")
        factors = None if scale is None else (scale, scale)
    elif scale is not None:
        raise InputError("give either a scale, or a width or a height")
    else:
        given = [
            new / old for new, old in zip((height, width), shape, strict=False) if new is not None
        ]
        factors = given[0], given[-1]
        if min(factors) < 1 or max(factors) == 1:
            raise InputError(
                f"the size asked for is no larger than the image, {shape[1]}x{shape[0]}"
            )
    if factors is None:
        return None
    return math.floor(shape[0] * factors[0] + 0.5), math.floor(shape[1] * factors[1] + 0.5)


def plan(
    shape: tuple[int, ...],
    model: ModelLike,
    scale: float | None,
    width: int | None,
    height: int | None,
) -> tuple[Model | System, tuple[int, int]]:
    """The model to run on an image of `shape`, and the (height, width) to reach."""
    size = _target_size(shape, scale, width, height)
    if not isinstance(model, Model | System):
        factor = scale or (max(size[0] / shape[0], size[1] / shape[1]) if size else 2)
        model = load_for_factor(model, factor)
    return model, size or (shape[0] * model.scale, shape[1] * model.scale)


def upscale(
    image: ArrayLike,
    model: ModelLike = None,
    *,
    scale: float | None = None,
    width: int | None = None,
    height: int | None = None,
    ensemble: bool = False,
) -> np.ndarray:
    """Enlarges an image, and returns an array of the same dtype and channel layout.

    Args:
        image: [height, width], or [height, width, channels] for gray, gray and alpha, RGB or RGBA.
            Of uint8, uint16, or floats in [0, 1]; floats outside that range are kept.
        model: a model, or anything that `load` takes. The default is the best for the factor.
        scale: any factor above 1. The default is the model's own.
        width: the width to reach, instead of a scale.
        height: the height to reach. With only one of the two, the proportions are kept.
        ensemble: average the eight flips and turns, at eight times the cost.
    """
    shape = (
        np.shape(image) if np.ndim(image) > 1 and np.size(image) else (1, 1)
    )  # which is refused below
    model, size = plan(shape, model, scale, width, height)
    return enlarge_to(checked_for(model, image, "the image"), model, size, ensemble)


def restore(image: ArrayLike, model: ModelLike = None, *, ensemble: bool = False) -> np.ndarray:
    """Runs a model at its own scale, which may be 1. The default is the denoiser "denoise".

    Args:
        image: as for `upscale`, or with the channels that the model takes. A model that learned
            from pairs wants values like those of its inputs, and gives values like their truths'.
        model: a model, or anything that `load` takes.
        ensemble: average the eight flips and turns, at eight times the cost.
    """
    return upscale(image, load(scale=1) if model is None else model, ensemble=ensemble)
