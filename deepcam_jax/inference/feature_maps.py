"""What each layer of a model makes of an image."""

import jax
import numpy as np
from numpy.typing import ArrayLike

from deepcam_jax._files import PathLike
from deepcam_jax.formats.reading import as_picture
from deepcam_jax.images import color
from deepcam_jax.model.architecture import Architecture, across_scales, margins
from deepcam_jax.model.context import with_neighbours
from deepcam_jax.model.forward import analyse, mirrored, reach, unshuffle
from deepcam_jax.model.parameters import Layers, Model, check_model
from deepcam_jax.model.preprocessing import fitted_steps, for_channels, prepared
from deepcam_jax.model.shipped import load


@jax.jit
def _every_layer(layers: Layers, inputs: jax.Array) -> list[jax.Array]:
    seen: list[jax.Array] = []
    analyse(layers, inputs, seen.append)
    return seen


def _corners(sizes: Architecture) -> list[int]:
    """For each layer, the position of the input at which its unpadded maps begin."""
    corners = []

    def layer(index: int, value: tuple[int, int]) -> tuple[int, int]:
        lost, side = value
        lost += (sizes.filter_sizes[index] - 1) * side
        corners.append(lost // 2)
        return lost, side

    across_scales(
        sizes.poolings,
        (0, 1),
        layer,
        down=lambda value: (value[0], 2 * value[1]),
        up=lambda coarse, skip: (coarse[0] + 2 * skip[1], skip[1]),
    )
    return corners


def first_input(model: Model, image: ArrayLike) -> np.ndarray:
    """What the first layer reads, as [height, width, channels]; of several planes, the first."""
    picture = as_picture(image, channels=model.bands or model.architecture.channels)
    roles = picture.image.data_roles
    values = color.to_float(picture.image.plane()[None, ..., : len(roles)])
    steps = fitted_steps(for_channels(model.steps, roles, model.architecture), lambda: values)
    return prepared(with_neighbours(steps, [values] * 2 * model.context), values)[0]


def features(model: Model | PathLike, image: ArrayLike) -> list[np.ndarray]:
    """Xᵢ for each layer, after its thresholds, as [height, width, atoms] at the image's size.

    Args:
        model: a model, or anything that `load` takes.
        image: as for `upscale`. It is mirrored at the edges. A one-channel model sees its luma.
            One with context sees the same picture in every slice.
    """
    model = model if isinstance(model, Model) else load(model)
    check_model(model)
    sizes, layers = model.architecture, model.parameters.layers
    values = first_input(model, image)
    fold, (height, width), padding = sizes.fold, values.shape[:2], margins(reach(layers) + 1)
    padded = unshuffle(mirrored(values[None], padding[0] * fold, padding[1] * fold, fold), fold)
    maps = []
    for layer, corner, responses in zip(
        layers, _corners(sizes), _every_layer(layers, padded), strict=True
    ):
        side, start = layer.pooling * fold, (padding[0] - corner) * fold
        pixels = np.moveaxis(np.asarray(responses)[:, 0], 0, 2).repeat(side, 0).repeat(side, 1)
        maps.append(pixels[start : start + height, start : start + width].copy())
    return maps
