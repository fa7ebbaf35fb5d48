"""Everything that is decided once for an image, so that its tiles and its planes agree."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from deepcam_jax._files import PathLike
from deepcam_jax.errors import InputError
from deepcam_jax.formats.picture import Picture
from deepcam_jax.images import color, holes, ranges
from deepcam_jax.images.image import Image, Role, color_roles
from deepcam_jax.inference.choice import Choice, choose
from deepcam_jax.model.levels import Levels
from deepcam_jax.model.parameters import Model, check_model
from deepcam_jax.model.preprocessing import ChannelsApart, Normalization, Steps, for_channels
from deepcam_jax.model.shipped import AUTO, bicubic_model, load, nearest_scale

_SAMPLED_PLANES = 8


@runtime_checkable
class System(Protocol):
    """An upscaler that is not a DeepCAM, such as a baseline."""

    @property
    def scale(self) -> int: ...

    def upscale(self, luma: np.ndarray) -> np.ndarray:
        """Enlarges a 2-D float array by `scale`."""


ModelLike = Model | System | PathLike | None


def as_model(model: Model | System) -> Model:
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


class Plan(NamedTuple):
    """How one picture goes through a model."""

    picture: Picture  # with the channels that the model will see
    network: Model | System  # the model, or the system in its place
    steps: Steps  # those that apply to the picture's channels, after any for its own range
    size: tuple[int, int]  # the (height, width) to reach
    ensemble: bool
    hides_colors: bool  # the colours under a zero alpha are to be ignored
    value_range: ranges.Range
    choice: Choice | None  # why this model, if none was named
    name: str  # what messages call the picture

    @property
    def model(self) -> Model:
        return as_model(self.network)

    @property
    def normalization(self) -> Normalization:
        return next((x for x in self.steps if isinstance(x, Normalization)), Normalization())

    def blank_output(self, size: tuple[int, int]) -> Image:
        image, sizes = self.picture.image, self.model.architecture
        roles = image.roles
        if sizes.channels != sizes.output_channels:
            roles = color_roles(sizes.output_channels, alpha=False) + roles[sizes.channels :]
        return image.blank(size, roles, self.normalization.output_type or image.dtype)

    @property
    def output_like(self) -> Picture:
        """One pixel of each plane of the output, with the least of its alpha."""
        image, corner = self.picture.image, self.blank_output((1, 1))
        least = image.plane()[..., -1].min()[None] if image.has_alpha else np.zeros(1)
        corner.pixels[...] = color.from_float(color.to_float(least), corner.dtype)
        return self.picture.resampled(corner)

    @property
    def remarks(self) -> tuple[str, str]:
        """What was decided for the user: the model and the range. Either may be empty."""
        ends = ranges.as_text(self.value_range.stored_as(self.picture.image.dtype))
        used = f"used {self.choice.name}, since {self.choice.reason}" if self.choice else ""
        return used, f"took the range as {ends}" if self.value_range != ranges.UNIT else ""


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
    model = options.model
    if not (model is None or isinstance(model, Model | System) or model in (AUTO, "bicubic")):
        model = load(model)
    if isinstance(model, Model):
        check_model(model)
    if options.value_range is not None:
        if isinstance(model, Model) and model.levels != Levels():
            raise InputError("this model keeps or measures its own range, so give none")
        ranges.given_range(options.value_range, float)
    return options._replace(model=model)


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
    if image.dtype == np.uint8 or (model and (model.levels != Levels() or model.scale == 1)):
        return ranges.UNIT
    ends = []
    for plane in image.planes():
        is_hole, colors = holes.find(plane, picture.no_data, image.roles), len(image.data_roles)
        known = plane if is_hole is None else np.ma.masked_array(plane, is_hole)
        axes = (0, 1) if Role.BAND in image.roles else None
        ends += [np.ma.ravel(end(known[..., :colors], axes)) for end in (np.min, np.max)]
    every = np.ma.stack(ends).astype(image.dtype)
    return ranges.range_of_picture(every.min(axis=0).filled(0), every.max(axis=0).filled(0))


def _check_range(plane: np.ndarray, levels: Levels, name: str) -> None:
    """Warns of values far from those that a model learned on. In another type, they are refused."""
    unit = levels.inputs.to_unit(ranges.extremes(plane))
    learned = np.dtype(levels.input_type or plane.dtype)
    is_other_type = plane.dtype != learned and not plane.dtype.kind == learned.kind == "f"
    if (is_other_type and 0 < np.ptp(unit) < 0.02) or np.abs(unit).max() > 4:
        found = f"{plane.dtype} values from {plane.min():g} to {plane.max():g}"
        ends = ranges.as_text(levels.inputs.stored_as(levels.input_type or float))
        expected = f"{levels.input_type} values from about {ends}"
        message = f"{name} has {found}, but the model learned from {expected}"
        if is_other_type:
            raise InputError(f"{message}; convert it to {levels.input_type}, in that range")
        warnings.warn(f"{message}, so the result may be poor", stacklevel=4)


def make_plan(picture: Picture, options: InferenceOptions, name: str = "the image") -> Plan:
    """The plan for a picture's first series, under `checked` options."""
    (height, width), size = picture.image.size, _target_size(picture.image.size, options)
    scale = nearest_scale(options.scale or (max(size[0] / height, size[1] / width) if size else 2))
    network = load("bicubic", scale) if options.model == "bicubic" else options.model
    model = as_model(network) if isinstance(network, Model | System) else None
    image = _as_taken_by(model, picture.image)
    picture, choice = picture.replace(image=image, other_series=()), None
    value_range = _value_range(picture, model, options)
    indices = range(0, image.plane_count, -(-image.plane_count // _SAMPLED_PLANES))
    sample = [picture.filled_plane(index) for index in indices]
    # An alpha that is zero throughout was never filled in, and hides nothing.
    hides_colors = image.has_alpha and any(plane[..., -1].any() for plane in sample)
    hides_colors &= not options.separate_alpha
    steps: Steps = (Normalization(value_range, value_range),) * (value_range != ranges.UNIT)
    if not isinstance(network, Model | System):
        roles = image.roles if hides_colors else image.data_roles
        choice = choose(sample, scale, roles, value_range, picture.is_lossy)
        network = load(choice.name)
        steps += (ChannelsApart(),) * (Role.BAND in roles)  # three stains are no colour picture
    model = as_model(network)
    steps = for_channels(steps + model.steps, image.data_roles, model.architecture)
    if model.levels.inputs != ranges.UNIT and not model.levels.noise:
        _check_range(sample[len(sample) // 2][..., : len(image.data_roles)], model.levels, name)
    size = size or (height * model.scale, width * model.scale)
    ensemble = options.ensemble
    return Plan(picture, network, steps, size, ensemble, hides_colors, value_range, choice, name)
