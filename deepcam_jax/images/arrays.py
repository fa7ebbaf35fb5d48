"""Takes a user's array as an image."""

import sys
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from deepcam_jax.errors import InputError
from deepcam_jax.images.image import MOST_CHANNELS, SAMPLE_TYPES, Image, color_roles
from deepcam_jax.images.regions import central


def is_dask(array: object) -> bool:
    return "dask.array" in sys.modules and isinstance(array, sys.modules["dask.array"].Array)


def _is_ambiguous(shape: tuple[int, ...], most_channels: int) -> bool:
    """Whether a shape is anything but [height, width], or that with a few channels last."""
    if len(shape) != 3:
        return len(shape) != 2
    looks_stacked = shape[0] <= 4 or shape[0] < shape[1] == shape[2]
    return shape[2] > (min(most_channels, 15) if looks_stacked else most_channels)


def as_image(
    array: ArrayLike,
    axes: str | None = None,
    channels: int | None = 1,
    name: str = "the image",
    allows_holes: bool = False,
) -> Image:
    """A checked image. With no `axes` it is one plane: gray or RGB, perhaps with alpha.

    A plane that has just `channels`, or for None any number, has no alpha. An array in chunks,
    such as Dask's or Zarr's, is left unread.
    """
    is_chunked = bool(getattr(array, "chunks", None))
    pixels: Any = array if is_chunked else np.asarray(array)
    if np.isnan(pixels.shape).any():
        raise InputError(f"the shape of {name} is unknown; call its `compute_chunk_sizes` first")
    if pixels.dtype.kind == "U":
        raise InputError(f"{name} must be an array, not a path; read the file first")
    if pixels.dtype.name in ("int64", "uint64") and hasattr(pixels, "astype"):
        pixels = pixels.astype(np.float64)  # no sensor fills them, so their range says nothing
    if pixels.dtype.kind != "f" and pixels.dtype.name not in SAMPLE_TYPES:
        raise InputError(f"{name} has dtype {pixels.dtype}; make it integers or floats by `astype`")
    if pixels.size == 0 or pixels.ndim < 2:
        raise InputError(f"{name} has shape {pixels.shape}, and needs rows and columns")
    is_expected = pixels.shape[2:] == (channels,)
    if not (axes or is_expected) and _is_ambiguous(pixels.shape, 4 if channels else MOST_CHANNELS):
        examples = {3: '"ZYX", "CYX" or "YXC"', 4: '"ZCYX" or "TYXS"'}.get(pixels.ndim, '"TZCYX"')
        raise InputError(
            f"{name} has shape {pixels.shape}, which may be a stack or have its channels first; "
            f"say which with axes=, such as {examples}"
        )
    image = Image.of(pixels, axes or None)
    may_have_holes = pixels.dtype.kind == "f" and not (is_chunked or allows_holes)
    if may_have_holes and not np.isfinite([pixels.min(), pixels.max()]).all():
        place = np.argwhere(~np.isfinite(pixels))[0]
        row, column = (place[image.axes.index(axis)] for axis in "YX")
        raise InputError(f"{name} has NaN or infinity at row {row}, column {column}")
    if not axes and (is_expected or not channels):
        return image._replace(roles=color_roles(len(image.roles), alpha=False))
    return image


def check_alpha(image: Image) -> None:
    """Refuses to take a noisy last channel for alpha, since it would be left as it is."""
    last = image.plane(0, *central(image.size, 256))[..., -1].astype(float)
    steps = np.diff(last, axis=1)
    if image.has_alpha and np.sum(steps[:, 1:] * steps[:, :-1] < 0) > 0.05 * last.size:
        cure = 'give axes="YXC" if it is a stain, or axes="YXS" if it is alpha'
        raise InputError(f"the last channel of the image looks like noisy data; {cure}")
