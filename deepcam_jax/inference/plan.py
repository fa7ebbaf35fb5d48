"""Everything that is decided once for an image, so that its tiles and its planes agree."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import DTypeLike

from deepcam_jax._files import PathLike
from deepcam_jax._parallel import serial_numpy
from deepcam_jax.errors import InputError
from deepcam_jax.formats.picture import Picture
from deepcam_jax.images import color, ranges, regions, slices
from deepcam_jax.images.color import are_stains
from deepcam_jax.images.image import RGB, Image, Role, color_roles, sample_type
from deepcam_jax.inference import measuring, storing
from deepcam_jax.inference.choice import Choice, choose
from deepcam_jax.model.context import Context
from deepcam_jax.model.measured.steps import HotPixels, without_hot_pixels
from deepcam_jax.model.parameters import Model, check_model
from deepcam_jax.model.preprocessing import (
    ChannelsApart,
    Normalization,
    Opponent,
    Steps,
    fitted_steps,
    for_channels,
)
from deepcam_jax.model.shipped import (
    AUTO,
    INTERPOLATORS,
    MICROSCOPE,
    bicubic_model,
    load,
    nearest_scale,
)


@runtime_checkable
class Upscaler(Protocol):
    """An upscaler that is not a DeepCAM, such as a baseline."""

    @property
    def scale(self) -> int: ...

    def upscale(self, luma: np.ndarray) -> np.ndarray:
        """Enlarges a 2-D float array by `scale`."""


ModelLike = Model | Upscaler | PathLike | None


def as_model(model: Model | Upscaler) -> Model:
    """The model itself. Any other system has the sizes and the preprocessing of bicubic."""
    return model if isinstance(model, Model) else bicubic_model(model.scale)


class InferenceOptions(NamedTuple):
    """The arguments of `upscale`."""

    model: ModelLike = None
    scale: float | None = None
    width: int | None = None
    height: int | None = None
    ensemble: bool = False
    value_range: Sequence[float] | None = None
    separate_alpha: bool = False
    dtype: DTypeLike | None = None
    restores: bool = False  # if no model is named, it is "microscope", and no enlarger is chosen
    strength: float = 1  # the share of a denoiser's change to keep


class Plan(NamedTuple):
    """How one picture goes through a model."""

    picture: Picture  # with the channels that the model will see
    network: Model | Upscaler  # the model, or the system in its place
    steps: Steps  # those that apply to the picture's channels, after any for its own range
    measured: tuple[measuring.Measured, ...]  # those, fitted to the whole or to each plane
    size: tuple[int, int]  # the (height, width) to reach
    options: InferenceOptions
    hides_colors: bool  # the colours under a zero alpha are to be ignored
    value_range: ranges.Range
    choice: Choice | None  # why this model, if none was named
    name: str  # what messages call the picture
    context_axis: int | None  # of those that stack planes, the one along which neighbours lie
    type_note: str = ""  # why the output is float32, if nobody asked for that
    deconvolver: Any = None  # a `deconvolution.Deconvolver`, which takes the model's output on

    @property
    def model(self) -> Model:
        return as_model(self.network)

    @property
    def normalization(self) -> Normalization:
        return next((x for x in self.steps if isinstance(x, Normalization)), Normalization())

    @property
    def units(self) -> np.dtype:
        """The type whose numbers the output has, whichever type it is stored in."""
        return np.dtype(self.normalization.output_type or self.picture.image.dtype)

    @property
    def restores_in_place(self) -> bool:
        """Whether the output has the input's size and channels, so that the two can be compared."""
        sizes = self.model.architecture
        return self.size == self.picture.image.size and sizes.channels == sizes.output_channels

    def fitted_to(self, plane: np.ndarray, index: int) -> Steps:
        """The steps for rows of a plane. Blank ones are measured alone, to stay blank."""
        colors = plane[..., : len(self.picture.image.data_roles)]
        shared = self.measured[index % len(self.measured)] if self.measured else None
        if shared and shared.constants == measuring.constants_of(colors):
            return shared.steps
        return fitted_steps(self.steps, lambda: slices.as_sample([colors]))

    def blank_output(self, size: tuple[int, int]) -> Image:
        image, sizes = self.picture.image, self.model.architecture
        roles = image.roles
        if sizes.channels != sizes.output_channels:
            roles = color_roles(sizes.output_channels, alpha=False) + roles[sizes.channels :]
        return image.blank(size, roles, self.options.dtype or self.units)

    @property
    def output_like(self) -> Picture:
        """One pixel of each plane of the output, with the least of its alpha."""
        image, corner = self.picture.image, self.blank_output((1, 1))
        least = np.zeros(1)
        if image.has_alpha:
            spans = regions.grid(image, image.size[0])[-1]
            least = np.min([image.plane(0, rows)[..., -1].min() for rows in spans], keepdims=True)
        value = color.from_float(color.to_float(least), corner.dtype)
        pixels = np.broadcast_to(value, corner.pixels.shape)
        return self.picture.resampled(corner._replace(pixels=pixels))

    @property
    def remarks(self) -> tuple[str, ...]:
        """What was decided for the user: the model, range, axis and type. Any may be empty."""
        ends = ranges.as_text(self.value_range.stored_as(self.picture.image.dtype))
        used = f"used {self.choice.name}, since {self.choice.reason}" if self.choice else ""
        took, along = f"took the range as {ends}" if self.value_range != ranges.UNIT else "", ""
        if (context := self.model.step(Context)) and context.axis:
            axis = slices.slice_axis(self.picture.image, context.axis)
            if axis in "ZT" and axis != context.axis:
                along = f"took neighbours along {axis}, not {context.axis} as in learning"
        rest = f"the model enlarges by {self.model.scale}, and bicubic resizing does the rest"
        is_resized = self.size[1] > self.model.scale * self.picture.image.size[1]
        mended = self.deconvolver.notes if self.deconvolver else ()
        return used, took, along, self.type_note, rest if is_resized else "", *mended


def _target_size(size: tuple[int, int], options: InferenceOptions) -> tuple[int, int] | None:
    """The (height, width) asked for, if any. One side alone keeps the proportions."""
    sides = zip((options.height, options.width), size, strict=True)
    factors = [new / old for new, old in sides if new is not None]
    if factors and options.scale is not None:
        raise InputError("give either a scale, or a width or a height")
    if factors and (min(factors) < 1 or max(factors) == 1):
        raise InputError(f"the size asked for is no larger than the image, {size[1]}x{size[0]}")
    if options.scale is not None and not 1 < options.scale < math.inf:
        raise InputError(f"the scale must be above 1, not {options.scale}")
    if not (factors := factors or ([options.scale] if options.scale else [])):
        return None
    return math.floor(size[0] * factors[0] + 0.5), math.floor(size[1] * factors[-1] + 0.5)


def checked(options: InferenceOptions) -> InferenceOptions:
    """Refuses what no picture would suit. A model that does not depend on one is loaded."""
    _target_size((1, 1), options)
    if not 0 <= options.strength <= 1:
        raise InputError(f"the strength must be from 0 to 1, not {options.strength}")
    model = MICROSCOPE if options.restores and options.model in (None, AUTO) else options.model
    if not (
        model is None or isinstance(model, Model | Upscaler) or model in (AUTO, *INTERPOLATORS)
    ):
        model = load(model)
    if isinstance(model, Model):
        check_model(model)
    if options.value_range is not None:
        if isinstance(model, Model) and not model.takes_a_range:
            raise InputError("this model needs no range, so give none")
        ranges.given_range(options.value_range, float)
    return options._replace(model=model, dtype=sample_type(options.dtype))


def _as_taken_by(model: Model | None, image: Image) -> Image:
    """The image with no alpha if the model takes every channel, or with C as planes if it must."""
    if model is None:
        return image
    if image.has_alpha and len(image.roles) == model.architecture.channels:
        return image._replace(roles=color_roles(len(image.roles), alpha=False))
    try:
        for_channels(model.steps, image.data_roles, model.architecture)
    except InputError:
        return image.with_channels_stacked() if model.architecture.channels in (1, 3) else image
    return image


def _value_range(picture: Picture, model: Model | None, options: InferenceOptions) -> ranges.Range:
    """The picture's own range, unless the model has one. None is a model yet to be chosen."""
    image = picture.image
    if options.value_range is not None:
        return ranges.given_range(options.value_range, image.dtype)
    # At scale 1 a model removes noise of a set strength, which a new range would change.
    is_settled = model and (model.has_own_range or model.scale == 1)
    if image.dtype == np.uint8 or is_settled:
        return ranges.UNIT
    return measuring.range_of(picture)


def _check_range(plane: np.ndarray, model: Model, name: str) -> None:
    """Warns of values far from those that a model learned on. In another type, they are refused."""
    levels, seen = model.levels, without_hot_pixels(plane) if model.step(HotPixels) else plane
    unit = levels.inputs.to_unit(ranges.extremes(seen))
    learned = np.dtype(levels.input_type or plane.dtype)
    is_other_type = plane.dtype != learned and not plane.dtype.kind == learned.kind == "f"
    if (is_other_type and 0 < np.ptp(unit) < 0.02) or np.abs(unit).max() > 4:
        found = f"{plane.dtype} values from {plane.min():g} to {plane.max():g}"
        ends = ranges.as_text(levels.inputs.stored_as(levels.input_type or float))
        expected = f"{levels.input_type} values from about {ends}"
        message = f"{name} has {found}, but the model learned from {expected}"
        if is_other_type:
            raise InputError(f"{message}; convert it to {levels.input_type}, in that range")
        warnings.warn(f"{message}, so the result may be poor, or clipped away", stacklevel=5)


def _check_bands(model: Model, count: int) -> None:
    """A model of one channel that knows a range for each stain must be given them all."""
    if (bands := model.bands) and count != bands:
        cause = f"the model learned the brightness of {bands} bands, and the image has {count}"
        raise InputError(f"{cause}; give them together, along the axis C")


def _need_for_floats(plan: Plan, sample: Sequence[np.ndarray]) -> str:
    """Why the type that a restored picture would have cannot hold it, if it cannot."""
    image, units = plan.picture.image, plan.units
    if units.kind == "f" or not (plan.options.restores and plan.restores_in_place):
        return ""
    if (
        plan.model.architecture.one_sided
        and plan.normalization.output_type
        and image.dtype != plan.model.levels.input_type
    ):
        return f"{units} might clip the result"
    if plan.picture.is_lossy or not plan.options.strength:  # a JPEG holds no counts of photons
        return ""
    parts = np.stack([*map(storing.part_to_judge, sample)]) / color.white_of(image.dtype)
    counts = plan.normalization.passed_on(parts) * color.white_of(units)
    bands = [counts] if image.data_roles == RGB else np.split(counts, counts.shape[3], axis=3)
    stains = (x for plane in sample for x in np.moveaxis(plane, 2, 0) if image.data_roles != RGB)
    is_dim = units == image.dtype and any(map(storing.has_few_photons, stains))
    is_ruined = is_dim or any(map(storing.would_ruin, bands))
    return f"rounding to {units} would lose the result" if is_ruined else ""


def _steps_for(model: Model, image: Image, sample: Sequence[np.ndarray], name: str) -> Steps:
    """The model's steps, as they suit this image's type and colours."""
    steps = model.steps
    if image.data_roles == RGB and model.step(Opponent) and are_stains(sample):
        steps = tuple(step for step in steps if step != Opponent())
    if model.architecture.one_sided:  # it takes any range, so only the numbers matter
        return tuple(x.for_type(image.dtype) if isinstance(x, Normalization) else x for x in steps)
    if model.levels.inputs != ranges.UNIT and not model.levels.noise:
        _check_range(sample[len(sample) // 2], model, name)
    return steps


@serial_numpy()
def make_plan(picture: Picture, options: InferenceOptions, name: str = "the image") -> Plan:
    """The plan for a picture's first series, under `checked` options."""
    (height, width), size = picture.image.size, _target_size(picture.image.size, options)
    scale = nearest_scale(options.scale or (max(size[0] / height, size[1] / width) if size else 2))
    network = load(str(options.model), scale) if options.model in INTERPOLATORS else options.model
    model = as_model(network) if isinstance(network, Model | Upscaler) else None
    image = _as_taken_by(model, picture.image)
    picture, choice = picture.replace(image=image, other_series=()), None
    value_range = _value_range(picture, model, options)
    sample = measuring.sample_of(picture)
    colors = [plane[..., : len(image.data_roles)] for plane in sample]
    # An alpha that is zero throughout was never filled in, and hides nothing.
    hides_colors = image.has_alpha and any(plane[..., -1].any() for plane in sample)
    hides_colors &= not options.separate_alpha
    steps: Steps = () if value_range == ranges.UNIT else (Normalization(value_range, value_range),)
    if not isinstance(network, Model | Upscaler):
        roles = image.roles if hides_colors else image.data_roles
        choice = choose(sample, scale, roles, value_range, picture.is_lossy)
        steps += (ChannelsApart(),) if Role.BAND in roles else ()  # three stains are no colours
        network = load(choice.name, scale if choice.name in INTERPOLATORS else None)
    if isinstance(network, Model) and not slices.slice_axes(image):
        network = network.for_lone_frames()
    model = as_model(network)
    _check_bands(model, len(image.data_roles))
    context = model.step(Context) or Context(0)
    axis = slices.context_axis(image, context.count, context.axis, name)
    steps += _steps_for(model, image, colors, name)
    steps = for_channels(steps, image.data_roles, model.architecture)
    measured = measuring.measure(steps, picture, colors)
    size = size or (height * model.scale, width * model.scale)
    decided = size, options, hides_colors, value_range, choice
    plan = Plan(picture, network, steps, measured, *decided, name, axis)
    if options.strength != 1 and not plan.restores_in_place:
        raise InputError("a strength needs a model that keeps the size and the channels")
    if options.dtype is None and (reason := _need_for_floats(plan, colors)):
        note = f"the output is float32, since {reason}"
        return plan._replace(options=options._replace(dtype=np.dtype("f")), type_note=note)
    return plan


def plan_for_slices(model: Model, window: np.ndarray) -> Plan:
    """The plan for gray [slices, height, width]."""
    return make_plan(Picture(Image.of(window, "ZYX")), InferenceOptions(model))
