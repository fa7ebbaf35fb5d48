"""Any image through any model, to any size."""

import logging
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from deepcam_jax.errors import InputError
from deepcam_jax.formats.picture import Picture
from deepcam_jax.formats.reading import as_picture
from deepcam_jax.images import holes
from deepcam_jax.inference import strips
from deepcam_jax.inference.plan import InferenceOptions, ModelLike, Plan, checked, make_plan
from deepcam_jax.model.parameters import Model
from deepcam_jax.model.preprocessing import Gain
from deepcam_jax.model.shipped import load

_LOG = logging.getLogger(__name__)


def run(plan: Plan) -> Picture:
    """The output, with the metadata of its input."""
    picture, output = plan.picture, plan.blank_output(plan.size)
    shares = []
    for plane, target in zip(picture.image.planes(), output.planes(), strict=True):
        is_hole = holes.find(plane, picture.no_data, picture.image.roles)
        if is_hole is not None and output.dtype.kind != "f" and output.dtype != picture.image.dtype:
            raise InputError(f"it has holes, which this model's {output.dtype} output cannot mark")
        steps = strips.fitted_steps(plan, filled := holes.filled(plane, is_hole))
        strips.fill(target, filled, plan._replace(steps=steps))
        holes.put_back(target, plane, is_hole, picture.no_data)
        shares += [one.share.flat[one.gain.argmin()] for one in steps if isinstance(one, Gain)]
    if max(shares, default=1) < 0.1:
        _LOG.info("%s has almost no white noise; for a camera's, learn from pairs", plan.name)
    return picture.resampled(output)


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
) -> np.ndarray:
    """Enlarges an image, and returns an array of the same dtype and axes.

    Args:
        image: [height, width], or [height, width, channels] for gray, gray and alpha, RGB or RGBA.
            Of integers or floats, which are not clipped. Or a Pillow image in any mode.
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
    """
    options = InferenceOptions(model, scale, width, height, ensemble, value_range, separate_alpha)
    options = checked(options)
    channels = options.model.architecture.channels if isinstance(options.model, Model) else 1
    plan = make_plan(as_picture(image, axes, channels), options)
    if any(plan.remarks):
        _LOG.info("%s", "; ".join(filter(None, plan.remarks)))
    return run(plan).pixels


def restore(
    image: ArrayLike | Image.Image,
    model: ModelLike = None,
    *,
    ensemble: bool = False,
    axes: str | None = None,
) -> np.ndarray:
    """Runs a model at its own scale, which may be 1. The default is the denoiser "denoise".

    Args:
        image: as for `upscale`, or with the channels that the model takes. A model that learned
            from pairs wants values like those of its inputs, and gives values like their truths'.
        model: a model, or anything that `load` takes.
        ensemble, axes: as for `upscale`.
    """
    return upscale(image, load(scale=1) if model is None else model, ensemble=ensemble, axes=axes)
