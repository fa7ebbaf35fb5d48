"""What happens to a picture between the scene and the low-resolution file."""

import io
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from deepcam_jax.images import color
from deepcam_jax.images.resize import shrink


def round_trip(pixels: np.ndarray, format_name: str, **options: Any) -> np.ndarray:
    """8-bit gray or RGB pixels, saved in a format and read back."""
    file, image = io.BytesIO(), Image.fromarray(pixels)
    image.save(file, format_name, **options)
    return np.asarray(Image.open(file).convert(image.mode))


class Degradation(NamedTuple):
    """A distribution over ways to make a low-resolution image."""

    kernels: tuple[str, ...] = ("bicubic",)  # for shrinking; one is drawn for each image
    noise: float = 0.0  # the largest standard deviation of Gaussian noise, in 8-bit levels
    jpeg_quality: tuple[int, ...] = ()  # the lowest and the highest, or empty for no compression
    clean_share: float = 0.0  # of images that get neither noise nor compression
    least_noise: float = 0.0  # the smallest standard deviation
    linear_share: float = 0.0  # of images that are shrunk in linear light
    webp_share: float = 0.0  # of compressed images that are WebPs, not JPEGs
    full_chroma_share: float = 0.0  # of JPEGs whose chroma is not halved
    round_inputs: bool = False  # whether the result is rounded and clipped to 8 bits


def _happens(share: float, rng: np.random.Generator) -> bool:
    """A share of zero draws nothing, so that it leaves the other draws as they are."""
    return share > 0 and rng.random() < share


def _shrunk(
    stack: np.ndarray, scale: int, degradation: Degradation, rng: np.random.Generator
) -> np.ndarray:
    height, width, count = stack.shape[:3]
    kernels = np.array(degradation.kernels)[rng.integers(len(degradation.kernels), size=count)]
    is_linear = np.array([_happens(degradation.linear_share, rng) for _ in range(count)])
    small = np.empty((height // scale, width // scale, *stack.shape[2:]), stack.dtype)
    for kernel, linear in set(zip(kernels, is_linear, strict=True)):
        alike = (kernels == kernel) & (is_linear == linear)
        values = stack if alike.all() else stack[:, :, alike]
        shrunk = shrink(color.to_linear(values) if linear else values, scale, kernel)
        small[:, :, alike] = color.from_linear(shrunk) if linear else shrunk
    return small


def _compress(image: np.ndarray, degradation: Degradation, rng: np.random.Generator) -> None:
    """In place. Bands other than RGB are compressed one by one."""
    lowest, highest = degradation.jpeg_quality
    options = {"quality": int(rng.integers(lowest, highest + 1))}
    codec = "WebP" if _happens(degradation.webp_share, rng) else "JPEG"
    if codec == "JPEG" and _happens(degradation.full_chroma_share, rng):
        options["subsampling"] = 0  # by default, chroma is halved
    for part in [image] if image.shape[2:] == (3,) else np.moveaxis(np.atleast_3d(image), 2, 0):
        part[:] = color.to_float(round_trip(color.from_float(part, np.uint8), codec, **options))


def degrade(
    stack: np.ndarray, scale: int, degradation: Degradation, rng: np.random.Generator
) -> np.ndarray:
    """Shrinks images stacked as [height, width, count, channels], each in a way drawn for it."""
    small = _shrunk(stack, scale, degradation, rng)
    for index in np.flatnonzero(rng.random(stack.shape[2]) >= degradation.clean_share):
        image = small[:, :, index]
        if degradation.noise:
            deviation = rng.uniform(degradation.least_noise / 255, degradation.noise / 255)
            image += rng.normal(0, deviation, image.shape)
        if degradation.jpeg_quality:
            _compress(image, degradation, rng)
    return color.to_float(color.from_float(small, np.uint8)) if degradation.round_inputs else small
