"""What each layer of a model makes of an image."""

import jax
import numpy as np
from numpy.typing import ArrayLike

from deepcam_jax._files import PathLike
from deepcam_jax.formats.reading import as_picture
from deepcam_jax.images import color
from deepcam_jax.model.architecture import margins
from deepcam_jax.model.forward import analyse, mirrored, reach, unshuffle
from deepcam_jax.model.parameters import Model, check_model
from deepcam_jax.model.preprocessing import fitted, for_channels, prepared
from deepcam_jax.model.shipped import load

_analyse = jax.jit(analyse)


def first_input(model: Model, image: ArrayLike) -> np.ndarray:
    """What the first layer reads, as [height, width, channels]; of several planes, the first."""
    picture = as_picture(image, channels=model.architecture.channels)
    roles = picture.image.data_roles
    values = color.to_float(picture.image.plane()[None, ..., : len(roles)])
    steps = fitted(for_channels(model.steps, roles, model.architecture), lambda: values)
    return prepared(steps, values)[0]


def features(model: Model | PathLike, image: ArrayLike) -> list[np.ndarray]:
    """Xᵢ for each layer, after its thresholds, as [height, width, atoms] at the image's size.

    Args:
        model: a model, or anything that `load` takes.
        image: as for `upscale`. It is mirrored at the edges. A one-channel model sees its luma.
    """
    model = model if isinstance(model, Model) else load(model)
    check_model(model)
    sizes, layers = model.architecture, model.parameters.layers
    values = first_input(model, image)
    fold, (height, width), padding = sizes.fold, values.shape[:2], margins(reach(layers) + 1)
    responses = unshuffle(mirrored(values[None], padding[0] * fold, padding[1] * fold, fold), fold)
    maps = []
    for depth, layer in enumerate(layers, 1):
        responses = _analyse((layer,), responses)
        start = padding[0] - margins(reach(layers[:depth]) + 1)[0]
        positions = np.moveaxis(np.asarray(responses)[:, 0, start:, start:], 0, 2)
        maps.append(positions.repeat(fold, 0).repeat(fold, 1)[:height, :width].copy())
    return maps
