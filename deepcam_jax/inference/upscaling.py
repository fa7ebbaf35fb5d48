"""Any image through any model, to any size."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from PIL import Image

from deepcam_jax.formats.reading import as_picture
from deepcam_jax.images import regions
from deepcam_jax.images.arrays import check_alpha, is_dask
from deepcam_jax.inference import running, storing
from deepcam_jax.inference.plan import InferenceOptions, ModelLike, Plan, checked, make_plan
from deepcam_jax.inference.running import run
from deepcam_jax.model.parameters import Model

_LOG = logging.getLogger(__name__)


def run_middle(plan: Plan) -> np.ndarray:
    """The output for the middle plane alone, as [height, width, channels]."""
    image = plan.picture.image
    place = map(int, np.unravel_index(image.plane_count // 2, image.stack_shape))
    block = regions.Block(tuple(slice(i, i + 1) for i in place), slice(0, plan.size[0]))
    output, statistics = running.computed(plan, block)
    storing.warn_of_losses(statistics, output.dtype, plan.name)
    return output.plane()


def _on_array(image: ArrayLike | Image.Image, axes: str | None, options: InferenceOptions) -> Any:
    options = checked(options)
    model = options.model
    channels = model.bands or model.architecture.channels if isinstance(model, Model) else 1
    picture = as_picture(image, axes, channels, allows_holes=options.restores)
    is_denoiser = isinstance(model, Model) and (
        model.architecture.one_sided or model.measures_noise
    )
    if is_denoiser and picture.image.has_alpha and not (axes or isinstance(image, Image.Image)):
        check_alpha(picture.image)
    return as_array(make_plan(picture, options))


def as_array(plan: Plan) -> Any:
    """The output, which is lazy if the input is a Dask array."""
    if any(plan.remarks):
        _LOG.info("%s", "; ".join(filter(None, plan.remarks)))
    if not is_dask(plan.picture.pixels):
        return run(plan).pixels
    from deepcam_jax.inference.dask_arrays import as_dask

    return as_dask(plan)


def upscale(
    image: ArrayLike | Image.Image,
    model: ModelLike = None,
    *,
    scale: float | None = None,
    width: int | None = None,
    height: int | None = None,
    ensemble: bool = False,
    value_range: Sequence[float] | None = None,
    separate_alpha: bool = False,
    axes: str | None = None,
    dtype: DTypeLike | None = None,
) -> np.ndarray:
    """Enlarges an image, and returns an array of the same dtype and axes.

    Args:
        image: [height, width], or [height, width, channels] for gray, gray and alpha, RGB or RGBA.
            Of integers or floats, which are not clipped; 64-bit integers are taken as float64. Or a
            Pillow image in any mode.
            A Dask array is measured at once, and gives a lazy Dask array.
        model: a model, or anything that `load` takes. By default one is chosen for the picture,
            and the choice is logged at the level INFO.
        scale: any factor above 1. The default is the model's own, or else 2.
        width: the width to reach, instead of a scale.
        height: the height to reach. With only one of the two, the proportions are kept.
        ensemble: average the eight flips and turns, at eight times the cost.
        value_range: the values of black and white. By default they are 0 and 1 for floats, and the
            type's range for integers, unless the picture is far from filling or fitting that.
        separate_alpha: alpha is data, such as a gloss map, and the colours under its zeros count.
        axes: a letter for each axis of any other array, such as "ZCYX". Y and X are rows and
            columns, C holds bands such as stains, S holds colours, and the rest stack planes.
        dtype: the type of the output, which keeps the input's units: 200 stays about 200.
    """
    options = InferenceOptions(model, scale, width, height, ensemble, value_range, separate_alpha)
    return _on_array(image, axes, options._replace(dtype=dtype))


def restore(
    image: ArrayLike | Image.Image,
    model: ModelLike = None,
    *,
    strength: float = 1,
    ensemble: bool = False,
    axes: str | None = None,
    dtype: DTypeLike | None = None,
) -> np.ndarray:
    """Runs a model at its own scale, which may be 1. By default it removes noise.

    Args:
        image: as for `upscale`, or with the channels that the model takes. A model that learned
            from pairs wants values like those of its inputs, and gives values like their truths'.
        model: a model, or anything that `load` takes. By default it is "microscope", which takes
            any units, and uses a plane's neighbours along Z or T if `axes` names one.
        strength: the share of the change to keep. 0 gives the input back.
        ensemble, axes: as for `upscale`.
        dtype: as for `upscale`. By default it is the input's, or float32 where rounding would lose
            the result, as with a few photons. That is logged at the level INFO.
    """
    options = InferenceOptions(
        model, ensemble=ensemble, dtype=dtype, restores=True, strength=strength
    )
    return _on_array(image, axes, options)
