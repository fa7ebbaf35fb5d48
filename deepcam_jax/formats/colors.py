"""Turns the samples that files hold into gray or RGB with straight alpha."""

import io

import numpy as np
from PIL import Image, ImageCms

from deepcam_jax.formats.picture import Picture
from deepcam_jax.images import color


def filling_their_type(samples: np.ndarray, white: int) -> np.ndarray:
    """Integers from 0 to `white`, stretched to fill 8 or 16 bits."""
    dtype = np.uint8 if white <= 255 else np.uint16
    if white == color.white_of(dtype):
        return samples.astype(dtype, copy=False)
    table = color.from_float(np.minimum(np.arange(65536) / white, 1), dtype)
    return table[samples.astype(np.uint16)]


def with_straight_alpha(pixels: np.ndarray) -> np.ndarray:
    """The pixels with their colours divided by alpha, by which they were multiplied."""
    values = color.to_float(pixels, np.promote_types(pixels.dtype, np.float32)).copy()
    values[..., :-1] /= np.where(values[..., -1:] > 0, values[..., -1:], 1)
    return color.from_float(values, pixels.dtype)


def from_cmyk(samples: np.ndarray, profile: bytes | None) -> Picture:
    inks, alpha = samples[..., :4], samples[..., 4:]
    try:
        rows = np.ascontiguousarray(color.from_float(color.to_float(inks), np.uint8))
        image = Image.frombuffer("CMYK", rows.shape[1::-1], rows)
        source = ImageCms.ImageCmsProfile(io.BytesIO(profile or b""))
        target = ImageCms.createProfile("sRGB")
        converted = ImageCms.profileToProfile(image, source, target, outputMode="RGB")
        values, how = color.to_float(np.asarray(converted)), "through its ICC profile"
    except (OSError, ImageCms.PyCMSError):
        light, how = 1 - color.to_float(inks), "by formula, for want of a usable ICC profile"
        values = light[..., :3] * light[..., 3:]
    picture = Picture.of(np.dstack([color.from_float(values, inks.dtype), alpha]))
    return picture.noting(f"converted from CMYK to RGB {how}")


def profile_channels(profile: bytes | None) -> int | None:
    """How many colours an ICC profile describes."""
    return {b"GRAY": 1, b"RGB ": 3, b"CMYK": 4}.get((profile or b"")[16:20])


def is_coarse_jpeg(image: Image.Image) -> bool:
    """Whether its luma is quantised more coarsely than by libjpeg at about quality 94."""
    return bool(np.mean(getattr(image, "quantization", {}).get(0, 0)) > 7)


def from_pillow(image: Image.Image) -> Picture:
    """The colours of an image in any of Pillow's modes, with its ICC profile."""
    profile, is_lossy = image.info.get("icc_profile"), is_coarse_jpeg(image)
    if image.mode == "CMYK":
        return from_cmyk(np.asarray(image), profile).replace(is_lossy=is_lossy)
    is_gray = image.mode in ("1", "L", "LA", "La")
    if image.mode in ("P", "PA") and profile_channels(profile) != 3:
        palette = np.reshape(image.getpalette() or [], (-1, 3))
        is_gray = bool((palette == palette[:, :1]).all())
    mode = ("L" if is_gray else "RGB") + "A" * image.has_transparency_data
    pixels = np.asarray(
        image if image.mode[0] in "IF" or image.mode == mode else image.convert(mode)
    )
    return Picture.of(pixels, icc_profile=profile, is_lossy=is_lossy)
