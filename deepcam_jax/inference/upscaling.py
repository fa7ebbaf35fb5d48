"""Any image through any model, to any size."""

import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from deepcam_jax._files import PathLike
from deepcam_jax.errors import InputError
from deepcam_jax.formats.picture import Picture
from deepcam_jax.formats.reading import as_picture
from deepcam_jax.images import holes, ranges
from deepcam_jax.images.arrays import check_range, checked_image
from deepcam_jax.inference import planes, strips
from deepcam_jax.inference.choice import Choice, choose
from deepcam_jax.inference.enlargers import System, sizes_and_levels
from deepcam_jax.model.parameters import Model
from deepcam_jax.model.shipped import AUTO, load, nearest_scale

ModelLike = Model | System | PathLike | None
_LOG = logging.getLogger(__name__)


class Request(NamedTuple):
    """The arguments of `upscale`."""

    model: ModelLike = None
    scale: float | None = None
    width: int | None = None
    height: int | None = None
    ensemble: bool = False
    value_range: Sequence[float] | None = None
    separate_alpha: bool = False


class Plan(NamedTuple):
    """Everything that is decided once for a picture, so that its tiles and slices agree.

    Attributes:
        filled: the picture's slices, with any holes filled.
        is_hole: where those are, if anywhere.
        size: the (height, width) to reach.
        choice: why this model, if none was named.
    """

    picture: Picture
    filled: np.ndarray
    is_hole: np.ndarray | None
    model: Model | System
    size: tuple[int, int]
    handling: strips.Handling
    choice: Choice | None

    @property
    def output_like(self) -> Picture:
        """One pixel of each slice of the output."""
        corner = strips.output_like(self.filled, self.model, self.picture.has_bands)
        return Picture(corner, has_bands=strips.gives_bands(self.model, self.picture.has_bands))

    @property
    def remarks(self) -> tuple[str, str]:
        """What was decided for the user: the model and the range. Either may be empty."""
        span, choice = self.handling.span, self.choice
        ends = ranges.as_text(span.stored_as(self.filled.dtype))
        return (
            f"used {choice.name}, since {choice.reason}" if choice else "",
            f"took the range as {ends}" if span != ranges.UNIT else "",
        )

    @property
    def summary(self) -> str:
        return "; ".join(filter(None, self.remarks))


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


def _span(
    colors: np.ndarray, model: Model | System | None, request: Request, has_bands: bool
) -> ranges.Range:
    """The picture's range, where the model has none of its own. None is for a model to choose."""
    has_own = model is not None and sizes_and_levels(model)[1] != ranges.Levels()
    if request.value_range is not None:
        if has_own:
            raise InputError("this model keeps or measures its own range, so give none")
        return ranges.given_range(request.value_range, colors.dtype)
    # At scale 1 a model removes noise of a set strength, which a new range would change.
    if has_own or (model is not None and model.scale == 1):
        return ranges.UNIT
    return ranges.range_of_picture(colors, has_bands)


def checked(request: Request) -> Request:
    """Refuses what no picture would suit. A model that does not depend on one is loaded."""
    _target_size((1, 1), request.scale, request.width, request.height)
    model = request.model
    if not (model is None or isinstance(model, Model | System) or model in (AUTO, "bicubic")):
        model = load(model)
    if request.value_range is not None:
        _span(np.zeros(1), model if isinstance(model, Model) else None, request, False)
    return request._replace(model=model)


def plan(picture: Picture, request: Request, name: str = "the image") -> Plan:
    has_bands, given = picture.has_bands, request.model
    size = _target_size(picture.size, request.scale, request.width, request.height)
    scale = nearest_scale(request.scale or (np.divide(size, picture.size).max() if size else 2))
    model, choice = given if isinstance(given, Model | System) else None, None
    if not isinstance(given, Model | System) and given not in (None, AUTO):
        model = load(given, scale if given == "bicubic" else None)
    is_hole = holes.find(picture.slices, picture.no_data, has_bands)
    filled = picture.slices if is_hole is None else holes.filled(picture.slices, is_hole)
    channels = 3 if model is None else sizes_and_levels(model)[0].channels
    colors = filled[..., : planes.data_channels(filled[0], channels, has_bands)]
    span, alpha = _span(colors, model, request, has_bands), filled[..., colors.shape[3] :]
    # An alpha that is zero throughout was never filled in, and hides nothing.
    hides_colors = not request.separate_alpha and bool(alpha.any())
    if model is None:
        choice = choose(
            filled if hides_colors else colors, scale, span, picture.is_lossy, has_bands
        )
        model = load(choice.name)
    sizes, own_levels = sizes_and_levels(model)
    planes.check_channels(colors.shape[3], sizes)
    check_range(colors[len(colors) // 2], own_levels, name)
    handling = strips.Handling(
        request.ensemble,
        has_bands,
        bands_apart=has_bands and choice is not None,
        separate_alpha=not hides_colors,
        is_bounded=choice is not None and choice.is_bounded,
        span=span,
        name=name,
    )
    size = size or (picture.size[0] * model.scale, picture.size[1] * model.scale)
    return Plan(picture, filled, is_hole, model, size, handling, choice)


def carried_out(plan: Plan) -> Picture:
    picture, like = plan.picture, plan.output_like
    output = np.empty((len(like.slices), *plan.size, like.slices.shape[3]), like.pixels.dtype)
    if plan.is_hole is not None and output.dtype.kind != "f" and output.dtype != plan.filled.dtype:
        raise InputError(f"it has holes, which this model's {output.dtype} output cannot mark")
    for index, pixels in enumerate(plan.filled):
        strips.enlarge_into(output[index], pixels, plan.model, plan.handling)
        is_hole = None if plan.is_hole is None else plan.is_hole[index]
        holes.put_back(output[index], picture.slices[index], is_hole, picture.no_data)
    result = picture.resampled(output).replace(has_bands=like.has_bands)
    return result if output.shape[3] == plan.filled.shape[3] else result.replace(icc_profile=None)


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
) -> np.ndarray:
    """Enlarges an image, and returns an array of the same dtype and channel layout.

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
    """
    picture = as_picture(image)
    request = checked(Request(model, scale, width, height, ensemble, value_range, separate_alpha))
    channels = request.model.architecture.channels if isinstance(request.model, Model) else 1
    checked_image(picture.pixels, channels=max(channels, 4))
    decided = plan(picture, request)
    if decided.summary:
        _LOG.info("%s", decided.summary)
    output = carried_out(decided).pixels
    return np.atleast_3d(output) if picture.pixels.shape[2:] == (1,) else output


def restore(
    image: ArrayLike | Image.Image, model: ModelLike = None, *, ensemble: bool = False
) -> np.ndarray:
    """Runs a model at its own scale, which may be 1. The default is the denoiser "denoise".

    Args:
        image: as for `upscale`, or with the channels that the model takes. A model that learned
            from pairs wants values like those of its inputs, and gives values like their truths'.
        model: a model, or anything that `load` takes.
        ensemble: average the eight flips and turns, at eight times the cost.
    """
    return upscale(image, load(scale=1) if model is None else model, ensemble=ensemble)
