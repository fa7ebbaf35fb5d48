"""What counts as an image array."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from deepcam_jax.errors import InputError
from deepcam_jax.images.ranges import UNIT, Levels, as_text, extremes

MOST_CHANNELS = 256
INTEGER_TYPES = ("uint8", "uint16", "uint32", "int8", "int16", "int32")


def checked_image(image: ArrayLike, name: str = "the image", channels: int = 4) -> np.ndarray:
    """As [height, width] or [height, width, up to `channels`], of integers or finite floats."""
    pixels = np.asarray(image)
    if pixels.dtype.kind == "U":
        raise InputError(f"{name} must be an array, not a path; read the file first")
    if pixels.dtype.kind != "f" and pixels.dtype.name not in INTEGER_TYPES:
        raise InputError(
            f"{name} has dtype {pixels.dtype}; use integers of up to 32 bits, or floats"
        )
    if pixels.ndim == 3 and pixels.shape[0] <= 4 and pixels.shape[2] > min(channels, 15):
        raise InputError(
            f"{name} has shape {pixels.shape}, which looks channels first; "
            "put the channels last, with np.moveaxis(image, 0, -1)"
        )
    if pixels.ndim not in (2, 3) or pixels.size == 0 or np.atleast_3d(pixels).shape[2] > channels:
        raise InputError(
            f"{name} has shape {pixels.shape}; "
            f"use [height, width] or [height, width, 1 to {channels}]"
        )
    if pixels.dtype.kind == "f" and not np.isfinite([pixels.min(), pixels.max()]).all():
        row, column = np.argwhere(~np.isfinite(pixels))[0][:2]
        raise InputError(f"{name} has NaN or infinity at row {row}, column {column}")
    return pixels


def check_range(pixels: np.ndarray, levels: Levels, name: str = "the image") -> None:
    """Values far from those that a model learned on give a poor result; in another type, ruin."""
    if levels.noise or levels.inputs == UNIT:
        return  # the picture itself is measured
    unit = levels.inputs.to_unit(extremes(pixels))
    learned = np.dtype(levels.input_type or pixels.dtype)
    is_other_type = pixels.dtype != learned and not pixels.dtype.kind == learned.kind == "f"
    is_faint = is_other_type and 0 < np.ptp(unit) < 0.02
    if is_faint or np.abs(unit).max() > 4:
        message = (
            f"{name} has {pixels.dtype} values from {pixels.min():g} to {pixels.max():g}, but the "
            f"model learned from {levels.input_type} values from about "
            f"{as_text(levels.inputs.stored_as(levels.input_type or float))}"
        )
        if is_other_type:
            raise InputError(f"{message}; convert it to {levels.input_type}, in that range")
        warnings.warn(f"{message}, so the result may be poor", stacklevel=3)
