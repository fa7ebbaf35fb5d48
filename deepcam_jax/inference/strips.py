"""Runs a model over a whole picture: its channels, alpha and range, a band of rows at a time."""

import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from deepcam_jax.errors import InputError
from deepcam_jax.images import color, transparency
from deepcam_jax.images.ranges import UNIT, Levels, Range
from deepcam_jax.images.resize import (
    KERNEL_RADIUS,
    along_axis,
    mirror,
    nearest_indices,
    resize_matrix,
)
from deepcam_jax.inference import planes
from deepcam_jax.inference.enlargers import Enlarger, System, enlarger_of, sizes_and_levels
from deepcam_jax.inference.tiling import tile_shape
from deepcam_jax.model.parameters import Model

_LOG = logging.getLogger(__name__)
_BAND_PIXELS = 2_000_000  # of the input, up to x2. A tall band repeats fewer rows for context.
_Step = Callable[[np.ndarray], np.ndarray]


class Handling(NamedTuple):
    """How a picture goes through a model.

    Attributes:
        ensemble: average the flips and turns.
        has_bands: every channel is data, and none is alpha.
        bands_apart: a colour model takes each band as a gray picture, even if there are three.
        separate_alpha: alpha is data too, and hides no colour.
        is_bounded: no output goes beyond the range of the input pixels around it.
        span: the picture's range, for a model that has none of its own.
        name: what messages call the picture.
    """

    ensemble: bool = False
    has_bands: bool = False
    bands_apart: bool = False
    separate_alpha: bool = False
    is_bounded: bool = False
    span: Range = UNIT
    name: str = "the image"


class _Job(NamedTuple):
    """A picture of `channels` and perhaps alpha, on its way to (height, width) `size`."""

    pixels: np.ndarray
    channels: int
    size: tuple[int, int]
    enlarger: Enlarger
    handling: Handling
    noise_matches: np.ndarray | None


def _bounded(output: np.ndarray, given: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Within the range of the 3x3 input pixels round each output's own, which lie in `rows`."""
    padded, bounds = np.pad(given, [(1, 1), (1, 1), (0, 0)], "edge"), []
    columns = nearest_indices(given.shape[1], output.shape[1])
    for extreme in (np.minimum, np.maximum):
        down = extreme(extreme(padded[:-2], padded[1:-1]), padded[2:])
        bounds.append(extreme(extreme(down[:, :-2], down[:, 1:-1]), down[:, 2:])[:, columns][rows])
    return np.clip(output, *bounds)


def _band(job: _Job, rows: slice) -> np.ndarray:
    """Some rows of the output, as [rows, width, channels] in floats."""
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
    has_alpha, span = pixels.shape[2] > job.channels, job.handling.span
    bleeding = (margin + fold - 1 + KERNEL_RADIUS) * (has_alpha and not job.handling.separate_alpha)
    first, last = max(top - above - bleeding, 0), min(bottom + below + bleeding, height)
    context = mirror(np.arange(top - above, bottom + below), height) - first
    own_rows = nearest_indices(height, size[0])[rows] - first

    def bicubic(image: np.ndarray) -> np.ndarray:
        across = along_axis(resize_matrix(width, size[1]), image, 1)
        return along_axis(resize_matrix(height, size[0])[rows, first:last], across, 0)

    def enlarged(image: np.ndarray) -> np.ndarray:
        sides = (0, 0), (margin, -width % fold + margin), (0, 0)
        padded = np.pad(image[context], sides, "symmetric")
        if is_gray := image.shape[2] < sizes.channels:
            padded = padded.repeat(sizes.channels, axis=2)
        whole = enlarge(padded)[top % fold * scale :][: (bottom - top) * scale, : width * scale]
        return whole @ np.full((sizes.channels, 1), 1 / sizes.channels, "f") if is_gray else whole

    inputs, outputs = (span, span) if span != UNIT else levels[:2]
    # A range may be a sliver of its values, which float32 would lose.
    precision = (
        np.float64 if span != UNIT or (inputs != UNIT and pixels.itemsize > 2) else np.float32
    )
    values = color.to_float(pixels[first:last], precision)
    colors = inputs.to_unit(values[..., : job.channels]).astype(np.float32, copy=False)
    if bleeding:
        colors = transparency.bleed(colors, values[..., -1], bleeding)
    if sizes.is_luma_enlarger and job.channels == 3 and not job.handling.has_bands:
        luma = color.luma(colors)[..., None]
        result = bicubic(colors - luma / color.LUMA_RANGE)  # a mix of Cb and Cr alone
        result += to_size(enlarged(luma)) / color.LUMA_RANGE
    else:
        result = to_size(_restored(job, colors, enlarged, slice(top - first, bottom - first)))
    if job.handling.is_bounded:
        result = _bounded(result, colors, own_rows)
    result = outputs.from_unit(result.astype(precision, copy=False))
    if not has_alpha:
        return result
    alpha = values[..., -1:].astype(np.float32)
    if np.ptp(alpha) == 0:
        new_alpha = np.broadcast_to(alpha[0, 0], (*result.shape[:2], 1))
    elif sizes.is_enlarger and levels == Levels():
        new_alpha = to_size(enlarged(alpha))
    else:
        new_alpha = bicubic(alpha)
    return np.dstack([result, _bounded(new_alpha, alpha, own_rows)])  # ringing shows as specks


def _restored(job: _Job, colors: np.ndarray, enlarged: _Step, within: slice) -> np.ndarray:
    """The model's output for the rows `within`, however its channels relate to the picture's."""
    is_whole = job.channels in (1, job.enlarger.sizes.channels) and not job.handling.bands_apart
    if is_whole and job.noise_matches is None:
        return enlarged(colors)
    basis, outputs = color.plane_basis(job.channels, job.handling.has_bands), []
    for index, plane in enumerate(np.split(colors @ basis.T, job.channels, axis=2)):
        if job.noise_matches is None:
            outputs.append(enlarged(plane))
            continue
        mean, gain, share = job.noise_matches[index]
        centred = plane - mean
        change = enlarged(centred * gain) / gain - centred[within] if share else 0
        outputs.append(plane[within] + share * change)
    return np.dstack(outputs) @ basis


def output_like(slices: np.ndarray, model: Model | System, has_bands: bool = False) -> np.ndarray:
    """One pixel of each slice, with the dtype and the channels that a model makes of them."""
    sizes, levels = sizes_and_levels(model)
    count = planes.data_channels(slices[0], sizes.channels, has_bands)
    planes.check_channels(count, sizes)
    channels = slices.shape[3] + sizes.output_channels - sizes.channels
    corner = np.zeros((len(slices), 1, 1, channels), levels.output_type or slices.dtype.name)
    if slices.shape[3] > count:
        corner[..., -1] = color.from_float(
            color.to_float(slices[..., -1].min()[None]), corner.dtype
        )
    return corner


def gives_bands(model: Model | System, has_bands: bool) -> bool:
    """Whether the output's channels are data, and not gray or RGB with or without alpha."""
    sizes, _ = sizes_and_levels(model)
    if sizes.channels == sizes.output_channels:
        return has_bands
    return sizes.output_channels not in (1, 3)


def enlarge_into(
    output: np.ndarray, pixels: np.ndarray, model: Model | System, handling: Handling
) -> None:
    """The model, then any resize to the size of `output`. Both are [height, width, channels]."""
    enlarger, size = enlarger_of(model, handling.ensemble), (len(output), output.shape[1])
    count = planes.data_channels(pixels, enlarger.sizes.channels, handling.has_bands)
    matches = None
    if noise := enlarger.levels.noise:
        matches = planes.noise_matches(pixels[..., :count], noise, handling.has_bands)
        if matches[:, 2].max() < 0.1:
            _LOG.info(
                "%s has almost no white noise; for a camera's, learn from pairs", handling.name
            )
    job = _Job(pixels, count, size, enlarger, handling, matches)
    tile_rows = tile_shape()[0] * enlarger.sizes.fold  # an accelerator pads a band to whole tiles
    band_pixels = _BAND_PIXELS * 2 // max(enlarger.sizes.scale, 2)
    band_rows = max(band_pixels // pixels.shape[1] // tile_rows, 1) * tile_rows
    step = band_rows * size[0] // pixels.shape[0]
    for top in range(0, size[0], step):
        band = _band(job, slice(top, min(top + step, size[0])))
        if not np.isfinite([band.min(), band.max()]).all():
            raise InputError(
                "the output has NaN or infinity; check the image's range and the model"
            )
        output[top : top + step] = color.from_float(band, output.dtype)
