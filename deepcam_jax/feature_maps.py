"""What each layer of a model makes of an image."""

import jax
import numpy as np
from numpy.typing import ArrayLike

from deepcam_jax._files import PathLike
from deepcam_jax.images import color
from deepcam_jax.images.arrays import checked_image
from deepcam_jax.model.architecture import margins
from deepcam_jax.model.forward import analyse, reach
from deepcam_jax.model.parameters import Model, check_model
from deepcam_jax.model.shipped import load

_analyse = jax.jit(analyse)


def features(model: Model | PathLike, image: ArrayLike) -> list[np.ndarray]:
    """Xᵢ for each layer, after its thresholds, as [height, width, atoms] at the image's size.

    Args:
        model: a model, or anything that `load` takes.
        image: as for `upscale`. The model sees its luma, mirrored at the edges.
    """
    model = model if isinstance(model, Model) else load(model)
    check_model(model)
    luma = color.luma(color.to_float(checked_image(image, "the image")))
    layers, (height, width) = model.parameters.layers, luma.shape
    padding = margins(reach(layers) + 1)
    responses, maps = np.pad(luma, [padding] * 2, "symmetric")[None, None], []
    for depth, layer in enumerate(layers, 1):
        responses = np.asarray(_analyse((layer,), responses))
        start = padding[0] - margins(reach(layers[:depth]) + 1)[0]
        maps.append(responses[:, 0, start : start + height, start : start + width])
    return [np.moveaxis(one, 0, 2).copy() for one in maps]
