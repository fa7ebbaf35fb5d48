"""What counts as an image array."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from deepcam_jax.errors import InputError


def checked_image(image: ArrayLike, name: str = "the image") -> np.ndarray:
    """`image` as [height, width] or [height, width, 1 to 4], of uint8, uint16 or finite floats."""
    pixels = np.asarray(image)
    if pixels.dtype.kind != "f" and pixels.dtype.name not in ("uint8", "uint16"):
        raise InputError(f"{name} has dtype {pixels.dtype}; use uint8, uint16 or a float type")
    if pixels.ndim == 3 and pixels.shape[2] > 4 and pixels.shape[0] <= 4:
        raise InputError(
            f"{name} has shape {pixels.shape}, which looks channels first; "
            "put the channels last, with np.moveaxis(image, 0, -1)"
        )
    if pixels.ndim not in (2, 3) or pixels.size == 0 or np.atleast_3d(pixels).shape[2] > 4:
        raise InputError(
            f"{name} has shape {pixels.shape}; use [height, width] or [height, width, 1 to 4]"
        )
    if pixels.dtype.kind == "f":
        if not np.isfinite([pixels.min(), pixels.max()]).all():
            row, column = np.argwhere(~np.isfinite(pixels))[0][:2]
            raise InputError(f"{name} has NaN or infinity at row {row}, column {column}")
        if pixels.min() > -64 and 16 < pixels.max() < 320:
            warnings.warn(
                f"{name} has floats up to {pixels.max():.0f}, which looks like 0 to 255, "
                "but floats are taken as 0 to 1; divide by 255",
                stacklevel=3,
            )
    return pixels
