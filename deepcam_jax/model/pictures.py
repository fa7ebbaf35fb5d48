"""Runs a model over a whole picture: its channels, alpha and range, a band of rows at a time."""

import functools
import logging
from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from deepcam_jax.errors import InputError
from deepcam_jax.images import color, transparency, turns
from deepcam_jax.images.arrays import MOST_CHANNELS, check_range, checked_image
from deepcam_jax.images.levels import Levels
from deepcam_jax.images.resize import KERNEL_RADIUS, along_axis, mirror, resize_matrix
from deepcam_jax.model import planes
from deepcam_jax.model.architecture import Architecture
from deepcam_jax.model.parameters import Model, check_model
from deepcam_jax.model.shipped import bicubic_model
from deepcam_jax.model.tiling import enlarge_in_tiles, tile_shape

_LOG = logging.getLogger(__name__)
_BAND_PIXELS = 1_000_000
_SYSTEM_MARGIN = 12  # wider than the reach of any baseline


@runtime_checkable
class System(Protocol):
    """An upscaler that is not a DeepCAM, such as a baseline."""

    @property
    def scale(self) -> int: ...

    def upscale(self, luma: np.ndarray) -> np.ndarray:
        """Enlarges a 2-D float array by `scale`."""


class _Enlarger(NamedTuple):
    """`enlarge` takes whole blocks of `fold` pixels, with `margin` pixels of context round them."""

    sizes: Architecture
    levels: Levels
    margin: int
    enlarge: Callable[[np.ndarray], np.ndarray]


def _sizes_and_levels(model: Model | System) -> tuple[Architecture, Levels]:
    """Any other system enlarges one plane in [0, 1], as bicubic does."""
    like = model if isinstance(model, Model) else bicubic_model(model.scale)
    return like.architecture, like.levels


def _enlarger(model: Model | System, ensemble: bool) -> _Enlarger:
    (sizes, levels), symmetries = _sizes_and_levels(model), turns.ALL
    if isinstance(model, Model):
        check_model(model)
        # A model that learned a lopsided blur would undo the wrong one in a turned picture.
        symmetries = (
            model.provenance[-1].get("symmetries", turns.ALL) if model.provenance else turns.ALL
        )
        margin = max(sizes.receptive_field // 2, KERNEL_RADIUS) * sizes.fold
        once: Callable[[np.ndarray], np.ndarray] = functools.partial(
            enlarge_in_tiles, model, margin=margin
        )
    else:
        margin, within = _SYSTEM_MARGIN, slice(*np.array([1, -1]) * _SYSTEM_MARGIN * model.scale)
        once = lambda plane: model.upscale(plane[..., 0])[within, within, None]  # noqa: E731

    def averaged(image: np.ndarray) -> np.ndarray:
        outputs = (turns.turned_back(once(turns.turned(image, k)), k) for k in symmetries)
        return functools.reduce(np.add, outputs) / len(symmetries)

    return _Enlarger(sizes, levels, margin, averaged if ensemble else once)


class _Job(NamedTuple):
    """A picture of `channels` and perhaps alpha, on its way to (height, width) `size`."""

    pixels: np.ndarray
    channels: int
    is_rgb: bool
    size: tuple[int, int]
    enlarger: _Enlarger
    noise_matches: np.ndarray | None


def _band(job: _Job, rows: slice) -> np.ndarray:
    """Some rows of the output, as [rows, width, channels] in float32."""
    pixels, size, (sizes, levels, margin, enlarge) = job.pixels, job.size, job.enlarger
    (height, width), scale, fold = pixels.shape[:2], sizes.scale, sizes.fold
    is_resized = size != (height * scale, width * scale)
    if is_resized:
        shrinking = resize_matrix(height * scale, size[0])[rows]
        top, bottom = shrinking.indices.min() // scale, shrinking.indices.max() // scale + 1
    else:
        top, bottom = rows.start // scale, -(-rows.stop // scale)

    def to_size(image: np.ndarray) -> np.ndarray:
        if not is_resized:
            return image
        down = along_axis(shrinking[:, top * scale : bottom * scale], image, 0)
        return along_axis(resize_matrix(width * scale, size[1]), down, 1)

    above, below = top % fold + margin, -bottom % fold + margin
    bleeding = margin + fold - 1 + KERNEL_RADIUS if pixels.shape[2] > job.channels else 0
    first, last = max(top - above - bleeding, 0), min(bottom + below + bleeding, height)
    values = color.to_float(pixels[first:last])
    context = mirror(np.arange(top - above, bottom + below), height) - first

    def enlarged(image: np.ndarray) -> np.ndarray:
        sides = (0, 0), (margin, -width % fold + margin), (0, 0)
        whole = enlarge(np.pad(image[context], sides, "symmetric"))
        return whole[top % fold * scale :][: (bottom - top) * scale, : width * scale]

    colors = levels.inputs.to_unit(values[..., : job.channels])
    if bleeding:
        colors = transparency.bleed(colors, values[..., -1], bleeding)
    down = resize_matrix(height, size[0])[rows, first:last]
    if sizes.is_luma_enlarger and job.is_rgb:
        luma = color.luma(colors)
        result = _with_chroma(to_size(enlarged(luma[..., None])), colors, luma, down)
    else:
        result = to_size(_restored(job, colors, enlarged, slice(top - first, bottom - first)))
    result = levels.outputs.from_unit(result)
    if not bleeding:
        return result
    alpha = values[..., -1:]
    if sizes.is_luma_enlarger and levels == Levels():
        bounds = (
            bound[top - first : bottom - first].repeat(scale, 0).repeat(scale, 1)
            for bound in transparency.local_range(alpha)
        )
        alpha = to_size(np.clip(enlarged(alpha), *bounds))
    else:
        alpha = along_axis(resize_matrix(width, size[1]), along_axis(down, alpha, 0), 1)
    return np.dstack([result, np.clip(alpha, 0, 1)])


def _restored(
    job: _Job, colors: np.ndarray, enlarged: Callable[[np.ndarray], np.ndarray], within: slice
) -> np.ndarray:
    """The model's output for the rows `within`, however its channels relate to the picture's."""
    channels = job.enlarger.sizes.channels
    if job.channels == 1 < channels:
        return enlarged(colors.repeat(channels, axis=2)).mean(axis=2, keepdims=True)
    if job.channels == channels and job.noise_matches is None:
        return enlarged(colors)
    basis, outputs = color.plane_basis(job.channels), []
    for index, plane in enumerate(np.split(colors @ basis.T, job.channels, axis=2)):
        if job.noise_matches is None:
            outputs.append(enlarged(plane))
            continue
        mean, gain, share = job.noise_matches[index]
        centred = plane - mean
        change = enlarged(centred * gain) / gain - centred[within] if share else 0
        outputs.append(plane[within] + share * change)
    return np.dstack(outputs) @ basis


def _with_chroma(
    new_luma: np.ndarray, colors: np.ndarray, luma: np.ndarray, down: scipy.sparse.csr_array
) -> np.ndarray:
    """RGB with the new luma and bicubic chroma. RGB less its luma is a mix of Cb and Cr alone."""
    chroma = colors - (luma / color.LUMA_RANGE)[..., None]
    across = resize_matrix(colors.shape[1], new_luma.shape[1])
    result = along_axis(down, along_axis(across, chroma, 1), 0)
    result += new_luma / color.LUMA_RANGE
    return result


def output_like(pixels: np.ndarray, model: Model | System, has_bands: bool = False) -> np.ndarray:
    """One pixel with the dtype and the channels that a model makes of a picture."""
    sizes, levels = _sizes_and_levels(model)
    count = planes.data_channels(pixels, sizes.channels, has_bands)
    planes.check_channels(count, sizes.channels, sizes.output_channels)
    channels = np.atleast_3d(pixels).shape[2] + sizes.output_channels - sizes.channels
    has_axis = channels > 1 or pixels.shape[2:] == (1,)
    corner = np.zeros((1, 1, channels)[: 2 + has_axis], levels.output_type or pixels.dtype)
    if np.atleast_3d(pixels).shape[2] > count:
        np.atleast_3d(corner)[..., -1] = color.from_float(
            color.to_float(pixels[..., -1:].min(axis=(0, 1))), corner.dtype
        )
    return corner


def gives_bands(pixels: np.ndarray, model: Model | System, has_bands: bool) -> bool:
    """Whether the output's channels are data, and not gray or RGB with or without alpha."""
    sizes, _ = _sizes_and_levels(model)
    if sizes.channels == sizes.output_channels:
        return has_bands
    return sizes.output_channels not in (1, 3)


def enlarge_to(
    pixels: np.ndarray,
    model: Model | System,
    size: tuple[int, int],
    ensemble: bool = False,
    has_bands: bool = False,
) -> np.ndarray:
    """The model, then a resize to `size` if that is not the model's own."""
    enlarger, like = _enlarger(model, ensemble), output_like(pixels, model, has_bands)
    count = planes.data_channels(pixels, enlarger.sizes.channels, has_bands)
    pixels, noise = np.atleast_3d(pixels), enlarger.levels.noise
    matches = planes.noise_matches(pixels[..., :count], noise) if noise else None
    if matches is not None and matches[:, 2].max() < 0.1:
        _LOG.info("found almost no white noise; for a camera's own noise, learn from pairs")
    job = _Job(pixels, count, count == 3 and not has_bands, size, enlarger, matches)
    tile_rows = tile_shape()[0] * enlarger.sizes.fold
    band_rows = max(_BAND_PIXELS // pixels.shape[1] // tile_rows, 1) * tile_rows
    step = band_rows * size[0] // pixels.shape[0]
    output = np.empty((*size, *like.shape[2:]), like.dtype)
    for top in range(0, size[0], step):
        band = _band(job, slice(top, min(top + step, size[0])))
        if not np.isfinite([band.min(), band.max()]).all():
            raise InputError(
                "the output has NaN or infinity; check the image's range and the model"
            )
        np.atleast_3d(output)[top : top + step] = color.from_float(band, output.dtype)
    return output


def checked_for(
    model: Model | System, image: ArrayLike, name: str, has_bands: bool = False
) -> np.ndarray:
    """The image, if the model could take its shape; with a warning if its range is odd."""
    sizes, levels = _sizes_and_levels(model)
    pixels = checked_image(image, name, MOST_CHANNELS if has_bands else max(sizes.channels, 4))
    count = planes.data_channels(pixels, sizes.channels, has_bands)
    check_range(np.atleast_3d(pixels)[..., :count], levels, name)
    return pixels
