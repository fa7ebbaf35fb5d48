"""What happens to a picture between the scene and the low-resolution file."""

import io
from typing import NamedTuple

import numpy as np
from PIL import Image

from deepcam_jax.images import color
from deepcam_jax.images.resize import shrink


def jpeg_round_trip(pixels: np.ndarray, quality: int) -> np.ndarray:
    """8-bit gray or RGB pixels, saved as a JPEG with libjpeg's defaults and read back."""
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, "JPEG", quality=quality)
    return np.asarray(Image.open(file))


class Degradation(NamedTuple):
    """A distribution over ways to make a low-resolution image.

    Attributes:
        kernels: shrinking kernels, one of which is drawn for each image.
        noise: the largest standard deviation of Gaussian noise, in 8-bit levels.
        jpeg_quality: the lowest and the highest quality, or empty for no JPEG.
        clean_share: the share of images that get neither noise nor JPEG.
        least_noise: the smallest standard deviation.
    """

    kernels: tuple[str, ...] = ("bicubic",)
    noise: float = 0.0
    jpeg_quality: tuple[int, ...] = ()
    clean_share: float = 0.0
    least_noise: float = 0.0


def degrade(
    stack: np.ndarray, scale: int, degradation: Degradation, rng: np.random.Generator
) -> np.ndarray:
    """Shrinks images stacked as [height, width, count, channels], each in a way drawn for it."""
    count = stack.shape[2]
    versions = np.stack([shrink(stack, scale, kernel) for kernel in degradation.kernels], axis=2)
    small = versions[:, :, rng.integers(len(degradation.kernels), size=count), np.arange(count)]
    for index in np.flatnonzero(rng.random(count) >= degradation.clean_share):
        image = small[:, :, index]
        if degradation.noise:
            deviation = rng.uniform(degradation.least_noise / 255, degradation.noise / 255)
            image += rng.normal(0, deviation, image.shape)
        if degradation.jpeg_quality:
            lowest, highest = degradation.jpeg_quality
            quality = int(rng.integers(lowest, highest + 1))
            is_rgb = image.shape[2:] == (3,)
            for part in [image] if is_rgb else np.moveaxis(np.atleast_3d(image), 2, 0):
                part[:] = color.to_float(jpeg_round_trip(color.from_float(part, np.uint8), quality))
    return small
