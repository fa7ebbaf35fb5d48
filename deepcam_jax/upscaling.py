"""Any image through any model: colour, alpha, any factor, and a band of rows at a time."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from deepcam_jax._files import PathLike
from deepcam_jax.errors import InputError
from deepcam_jax.images import color, transparency
from deepcam_jax.images.arrays import checked_image
from deepcam_jax.images.resize import KERNEL_RADIUS, along_axis, mirror, resize_matrix
from deepcam_jax.model.parameters import Model, check_model
from deepcam_jax.model.shipped import load_for_factor
from deepcam_jax.model.tiling import enlarge_in_tiles, tile_shape

_BAND_PIXELS = 1_000_000
_SYSTEM_MARGIN = 12  # wider than the reach of any baseline


@runtime_checkable
class System(Protocol):
    """An upscaler that is not a DeepCAM, such as a baseline."""

    @property
    def scale(self) -> int: ...

    def upscale(self, luma: np.ndarray) -> np.ndarray:
        """Enlarges a 2-D float array by `scale`."""


ModelLike = Model | System | PathLike | None


class _Enlarger(NamedTuple):
    """`enlarge` takes a plane with `margin` pixels of context, and enlarges what lies within."""

    scale: int
    margin: int
    enlarge: Callable[[np.ndarray], np.ndarray]


def _enlarger(model: Model | System, ensemble: bool) -> _Enlarger:
    if isinstance(model, Model):
        check_model(model)
        margin = max(model.architecture.receptive_field // 2, KERNEL_RADIUS)
        once: Callable[[np.ndarray], np.ndarray] = functools.partial(
            enlarge_in_tiles, model, margin=margin
        )
    else:
        margin, within = _SYSTEM_MARGIN, slice(*np.array([1, -1]) * _SYSTEM_MARGIN * model.scale)
        once = lambda plane: model.upscale(plane)[within, within]  # noqa: E731

    def averaged(plane: np.ndarray) -> np.ndarray:
        def turned(view: np.ndarray) -> np.ndarray:
            return np.sum([np.rot90(once(np.rot90(view, k)), -k) for k in range(4)], axis=0)

        return (turned(plane) + turned(plane.T).T) / 8

    return _Enlarger(model.scale, margin, averaged if ensemble else once)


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


def _band(
    pixels: np.ndarray, enlarger: _Enlarger, size: tuple[int, int], rows: slice
) -> np.ndarray:
    """Some rows of the output, as [rows, width, channels] in float32."""
    (height, width), scale, margin = pixels.shape[:2], enlarger.scale, enlarger.margin
    is_resized = size != (height * scale, width * scale)
    if is_resized:
        shrinking = resize_matrix(height * scale, size[0])[rows]
        top, bottom = shrinking.indices.min() // scale, shrinking.indices.max() // scale + 1
    else:
        top, bottom = rows.start // scale, -(-rows.stop // scale)

    def to_size(plane: np.ndarray) -> np.ndarray:
        if not is_resized:
            return plane
        down = shrinking[:, top * scale : bottom * scale]
        return along_axis(resize_matrix(width * scale, size[1]), down @ plane, 1)

    bleeding = margin + KERNEL_RADIUS if color.has_alpha(pixels) else 0
    first, last = max(top - margin - bleeding, 0), min(bottom + margin + bleeding, height)
    values = color.to_float(pixels[first:last])
    context = mirror(np.arange(top - margin, bottom + margin), height) - first

    def enlarged(plane: np.ndarray) -> np.ndarray:
        return enlarger.enlarge(np.pad(plane[context], ((0, 0), (margin, margin)), "symmetric"))

    colors = color.without_alpha(values)
    if bleeding:
        colors = transparency.bleed(colors, values[..., -1], bleeding)
    luma = color.luma(colors)
    result = to_size(enlarged(luma))[..., None]
    if colors.shape[2] == 3:
        result = _with_chroma(
            result, colors, luma, resize_matrix(height, size[0])[rows, first:last]
        )
    if not bleeding:
        return result
    bounds = (
        bound[top - first : bottom - first].repeat(scale, 0).repeat(scale, 1)
        for bound in transparency.local_range(values[..., -1])
    )
    alpha = to_size(np.clip(enlarged(values[..., -1]), *bounds))
    return np.dstack([result, np.clip(alpha, 0, 1)])


def _with_chroma(
    new_luma: np.ndarray, colors: np.ndarray, luma: np.ndarray, down: scipy.sparse.csr_array
) -> np.ndarray:
    """RGB with the new luma and bicubic chroma. RGB less its luma is a mix of Cb and Cr alone."""
    chroma = colors - (luma / color.LUMA_RANGE)[..., None]
    across = resize_matrix(colors.shape[1], new_luma.shape[1])
    result = along_axis(down, along_axis(across, chroma, 1), 0)
    result += new_luma / color.LUMA_RANGE
    return result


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


def enlarge_to(
    pixels: np.ndarray, model: Model | System, size: tuple[int, int], ensemble: bool = False
) -> np.ndarray:
    """The model, then a resize to `size` if that is not the model's own."""
    enlarger, tile_rows = _enlarger(model, ensemble), tile_shape()[0]
    band_rows = max(_BAND_PIXELS // pixels.shape[1] // tile_rows, 1) * tile_rows
    step = band_rows * size[0] // pixels.shape[0]
    output = np.empty((*size, *pixels.shape[2:]), pixels.dtype)
    for top in range(0, size[0], step):
        band = _band(pixels, enlarger, size, slice(top, min(top + step, size[0])))
        if not np.isfinite([band.min(), band.max()]).all():
            raise InputError(
                "the output has NaN or infinity; check the image's range and the model"
            )
        np.atleast_3d(output)[top : top + step] = color.from_float(band, pixels.dtype)
    return output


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
    pixels = checked_image(image)
    return enlarge_to(pixels, *plan(pixels.shape, model, scale, width, height), ensemble)
