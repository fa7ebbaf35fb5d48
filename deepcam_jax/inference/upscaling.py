"""Any image through any model, to any size."""

import functools
import logging
import warnings
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from PIL import Image

from deepcam_jax._parallel import serial_numpy
from deepcam_jax.errors import InputError
from deepcam_jax.formats.picture import Picture
from deepcam_jax.formats.reading import as_picture
from deepcam_jax.images import color, holes, slices
from deepcam_jax.inference import residuals, storing, strips
from deepcam_jax.inference.plan import InferenceOptions, ModelLike, Plan, checked, make_plan
from deepcam_jax.model.parameters import Model
from deepcam_jax.model.preprocessing import (
    Gain,
    HotPixels,
    NoiseMaps,
    NoiseScaling,
    without_hot_pixels,
)

_LOG = logging.getLogger(__name__)


def in_output_units(plan: Plan, plane: np.ndarray) -> np.ndarray:
    """A plane of the input, without any alpha, as a model that did nothing would give it."""
    ranges, colors = plan.normalization, plane[..., : len(plan.picture.image.data_roles)]
    values = ranges.outputs.from_unit(ranges.inputs.to_unit(color.to_float(colors, np.float64)))
    return values * color.white_of(plan.units)


def _check_denoising(plan: Plan, plane: np.ndarray, output: np.ndarray) -> None:
    before, output = in_output_units(plan, residuals.central(plane)), residuals.central(output)
    if residuals.removed_structure(before, output[..., : before.shape[2]]):
        cause = f"what was removed from {plan.name} looks like structure, and not only noise"
        warnings.warn(f"{cause}; `deepcam restore --check` draws it", stacklevel=4)
    has_spikes = np.max(before - output[..., : before.shape[2]]) > np.ptp(output)
    if has_spikes and plan.model.step(HotPixels) and (without_hot_pixels(before) != before).any():
        _LOG.info("%s has hot pixels, which were replaced", plan.name)
    gains = [one for one in plan.steps if isinstance(one, Gain)]
    if any(one.share.flat[one.gain.argmin()] < 0.1 for one in gains):
        _LOG.info(
            "%s has almost no white noise, so little changes; see --model microscope",
            plan.name,
        )
    if plan.picture.image.has_alpha and np.mean(np.diff(plane[:64, :, -1]) != 0) > 0.7:
        cause = f"the last channel of {plan.name} is taken for alpha, and is not denoised"
        warnings.warn(f"{cause}; if it is a stain, give the axes, such as YXC", stacklevel=4)


@serial_numpy()
def run(plan: Plan, indices: Iterable[int] | None = None) -> Picture:
    """The output, with the metadata of its input.

    With `indices`, only those planes are filled, and what was removed is not checked.
    """
    picture, output = plan.picture, plan.blank_output(plan.size)
    output = output._replace(pixels=np.empty(output.pixels.shape, output.dtype))
    image, store = picture.image, storing.Store(plan.units, output.dtype)
    is_checked = indices is None and (plan.model.step(NoiseScaling) or plan.model.step(NoiseMaps))
    read = functools.lru_cache(plan.windows.shape[1])(image.plane)

    def holes_in(index: int) -> np.ndarray | None:
        return holes.find(read(index), picture.no_data, image.roles)

    for index in range(image.plane_count) if indices is None else indices:
        is_hole, target = holes_in(index), output.plane(index)
        if is_hole is not None and output.dtype.kind != "f" and output.dtype != image.dtype:
            raise InputError(f"it has holes, which an output of {output.dtype} cannot mark")
        window = slices.read_window(
            lambda i: holes.filled(read(i), holes_in(i)), plan.windows[index]
        )
        own = plan._replace(steps=plan.fitted_to(filled := window[len(window) // 2]))
        for rows, values in strips.strips(window, own):
            target[rows] = store.converted(values)
        if is_checked and index == image.plane_count // 2 and plan.size == image.size:
            _check_denoising(own, filled, target)
        holes.put_back(target, read(index), is_hole, picture.no_data)
    store.warn_of_losses(plan.name)
    return picture.resampled(output)


def run_middle(plan: Plan) -> np.ndarray:
    """The output for the middle plane alone, as [height, width, channels]."""
    middle = plan.picture.image.plane_count // 2
    return run(plan, [middle]).image.plane(middle)


def _on_array(
    image: ArrayLike | Image.Image, axes: str | None, options: InferenceOptions
) -> np.ndarray:
    options = checked(options)
    model = options.model
    channels = model.bands or model.architecture.channels if isinstance(model, Model) else 1
    plan = make_plan(as_picture(image, axes, channels), options)
    if any(plan.remarks):
        _LOG.info("%s", "; ".join(filter(None, plan.remarks)))
    return run(plan).pixels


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
        dtype: the type of the output, which keeps the input's units: 200 stays about 200.
    """
    options = InferenceOptions(model, scale, width, height, ensemble, value_range, separate_alpha)
    return _on_array(image, axes, options._replace(dtype=dtype))


def restore(
    image: ArrayLike | Image.Image,
    model: ModelLike = None,
    *,
    ensemble: bool = False,
    axes: str | None = None,
    dtype: DTypeLike | None = None,
) -> np.ndarray:
    """Runs a model at its own scale, which may be 1. By default it removes noise.

    Args:
        image: as for `upscale`, or with the channels that the model takes. A model that learned
            from pairs wants values like those of its inputs, and gives values like their truths'.
        model: a model, or anything that `load` takes. By default it is "microscope", or for a
            photograph with white noise or none, "denoise". The choice is logged at the level INFO.
        ensemble, axes, dtype: as for `upscale`.
    """
    options = InferenceOptions(model, ensemble=ensemble, dtype=dtype, restores=True)
    return _on_array(image, axes, options)
