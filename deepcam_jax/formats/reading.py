"""The one reader of image files."""

import dataclasses
import io
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from PIL import (
    BmpImagePlugin,
    ExifTags,
    GifImagePlugin,
    Image,
    ImageCms,
    JpegImagePlugin,
    PngImagePlugin,
    WebPImagePlugin,
)

from deepcam_jax._files import PathLike
from deepcam_jax.errors import InputError
from deepcam_jax.formats.families import png
from deepcam_jax.formats.picture import FORMAT_NAMES, MAX_PIXELS, Picture, sniff_format
from deepcam_jax.images import color

# Not `Image.open`, whose pixel limit is a global setting, and lower than ours.
_OPENERS: dict[str, Callable[[Any], Image.Image]] = {
    "PNG": PngImagePlugin.PngImageFile,
    "JPEG": JpegImagePlugin.JpegImageFile,
    "WebP": WebPImagePlugin.WebPImageFile,
    "BMP": BmpImagePlugin.BmpImageFile,
    "GIF": GifImagePlugin.GifImageFile,
}
_Tag, _Kind = ExifTags.Base, tifffile.PHOTOMETRIC
_STALE_TAGS = (
    *(_Tag.Orientation, _Tag.XResolution, _Tag.YResolution, _Tag.ResolutionUnit),
    *(_Tag.ImageWidth, _Tag.ImageLength, _Tag.ExifImageWidth, _Tag.ExifImageHeight),
)


def _check_size(width: int, height: int, max_pixels: int) -> None:
    if width * height > max_pixels:
        raise InputError(
            f"its header claims {width}x{height} pixels, over the limit of {max_pixels:,}; "
            "`deepcam upscale --max_pixels` raises it"
        )


def _check_single(count: int, kind: str) -> None:
    if count > 1:
        raise InputError(f"it has {count} {kind}, and all but one would be lost; split it first")


def _upright(picture: Picture, orientation: Any) -> Picture:
    """Undoes an EXIF orientation: 5 to 8 swap the axes, and each of the four flips follows."""
    pixels, dpi = picture.pixels, picture.dpi
    if orientation in (5, 6, 7, 8):
        pixels, dpi = pixels.swapaxes(0, 1), dpi and (dpi[1], dpi[0])
    down = -1 if orientation in (3, 4, 7, 8) else 1
    across = -1 if orientation in (2, 3, 6, 7) else 1
    return dataclasses.replace(picture, pixels=pixels[::down, ::across], dpi=dpi)


def _sane_dpi(dpi: Any) -> tuple[float, float] | None:
    return (float(dpi[0]), float(dpi[1])) if dpi and all(1 < one < 1e5 for one in dpi) else None


def _from_cmyk(picture: Picture) -> Picture:
    inks, alpha = picture.pixels[..., :4], picture.pixels[..., 4:]
    try:
        image = Image.fromarray(color.from_float(color.to_float(inks), np.uint8), "CMYK")
        source = ImageCms.ImageCmsProfile(io.BytesIO(picture.icc_profile or b""))
        target = ImageCms.createProfile("sRGB")
        converted = ImageCms.profileToProfile(image, source, target, outputMode="RGB")
        values, how = color.to_float(np.asarray(converted)), "through its ICC profile"
    except (OSError, ImageCms.PyCMSError):
        light = 1 - color.to_float(inks)
        values, how = light[..., :3] * light[..., 3:], "by formula, for want of an ICC profile"
    pixels = np.dstack([color.from_float(values, inks.dtype), alpha])
    notes = (f"converted from CMYK to RGB {how}",)
    return dataclasses.replace(picture, pixels=pixels, icc_profile=None, notes=notes)


def _exif(image: Image.Image) -> tuple[Any, bytes | None]:
    """The orientation, and the tags that are still true afterwards. Bad EXIF spoils no picture."""
    orientation = 1
    try:
        exif = image.getexif()
        orientation = exif.get(_Tag.Orientation, 1)
        for directory in (
            exif,
            exif.get_ifd(ExifTags.IFD.Exif) if ExifTags.IFD.Exif in exif else {},
        ):
            for tag in _STALE_TAGS:
                directory.pop(tag, None)
        return orientation, exif.tobytes() if exif else None
    except Exception:
        return orientation, None


def _pillow_pixels(image: Image.Image) -> np.ndarray:
    is_gray = image.mode in ("1", "L", "LA")
    if image.mode == "P":
        palette = np.reshape(image.getpalette() or [], (-1, 3))
        is_gray = bool((palette == palette[:, :1]).all())
    mode = ("L" if is_gray else "RGB") + ("A" if image.has_transparency_data else "")
    return np.asarray(image if image.mode in (mode, "CMYK") else image.convert(mode))


def _read_with_pillow(path: Path, format_name: str, max_pixels: int) -> Picture:
    with path.open("rb") as file:
        image = _OPENERS[format_name](file)
        _check_size(*image.size, max_pixels)
        _check_single(getattr(image, "n_frames", 1), "frames")
        if format_name == "PNG":
            content = path.read_bytes()
            pixels, chunks = imagecodecs.png_decode(content), png.color_chunks(content)
        else:
            pixels, chunks = _pillow_pixels(image), {}
        orientation, exif = _exif(image)
    profile, dpi = image.info.get("icc_profile"), _sane_dpi(image.info.get("dpi"))
    picture = Picture(pixels, format_name, profile, dpi, exif, chunks)
    return _upright(_from_cmyk(picture) if image.mode == "CMYK" else picture, orientation)


def _tiff_samples(page: Any) -> np.ndarray:
    """[height, width, samples], with integers stretched to fill 8 or 16 bits."""
    samples = page.asarray()
    samples = np.atleast_3d(np.moveaxis(samples, 0, -1) if page.axes[0] == "S" else samples)
    if page.photometric == _Kind.PALETTE:
        colors = np.moveaxis(page.colormap[:, samples[..., 0].astype(np.uint16)], 0, -1)
        colors = colors >> 8 if page.colormap.max() > 255 else colors
        return np.dstack([colors, samples[..., 1:]]).astype(np.uint8)
    if samples.dtype.kind == "f":
        return samples
    if samples.dtype.kind == "i" or page.bitspersample > 16:
        raise InputError(f"its samples are {samples.dtype}; save it as unsigned 16-bit or float")
    if page.bitspersample in (8, 16):
        return samples
    values = samples / np.float32(2**page.bitspersample - 1)
    return color.from_float(values, np.uint8 if page.bitspersample < 8 else np.uint16)


def _read_tiff(path: Path, max_pixels: int) -> Picture:
    with tifffile.TiffFile(path) as file:
        page: Any = file.pages.first
        _check_size(page.imagewidth, page.imagelength, max_pixels)
        full_pages = sum(not one.aspage().is_reduced for one in file.pages)
        _check_single(max(full_pages, page.imagedepth), "pages")
        kind = page.photometric
        if kind == _Kind.YCBCR and page.compression == tifffile.COMPRESSION.JPEG:
            kind = _Kind.RGB
        inks = {_Kind.MINISWHITE: 1, _Kind.MINISBLACK: 1, _Kind.PALETTE: 1, _Kind.RGB: 3}
        colors = {**inks, _Kind.SEPARATED: 4}.get(kind, -2)
        extra = page.samplesperpixel - colors
        is_alpha = extra == 1 and any(page.extrasamples or [kind == _Kind.RGB])
        has_bands = extra > 0 and not is_alpha and kind in (_Kind.MINISBLACK, _Kind.RGB)
        if not (has_bands or 0 <= extra <= 1):
            layout = f"{page.samplesperpixel} samples of {getattr(kind, 'name', kind)}"
            raise InputError(f"its pixels are {layout}; save it as gray, RGB or CMYK")
        pixels = _tiff_samples(page)
        units = {2: 1.0, 3: 2.54}.get(page.resolutionunit, 0)
        dpi = _sane_dpi([units * one for one in page.resolution])
        profile, orientation = page.iccprofile, page.tags.valueof("Orientation", 1)
    is_premultiplied = tuple(page.extrasamples) == (tifffile.EXTRASAMPLE.ASSOCALPHA,)
    if kind == _Kind.MINISWHITE or is_premultiplied:
        values = color.to_float(pixels, np.promote_types(pixels.dtype, np.float32))
        if is_premultiplied:
            values[..., :-1] /= np.where(values[..., -1:] > 0, values[..., -1:], 1)
        if kind == _Kind.MINISWHITE:
            values[..., 0] = 1 - values[..., 0]
        pixels = color.from_float(values, pixels.dtype)
    picture = Picture(pixels[..., 0] if pixels.shape[2] == 1 else pixels, "TIFF", profile, dpi)
    picture = dataclasses.replace(picture, has_bands=has_bands)
    return _upright(_from_cmyk(picture) if kind == _Kind.SEPARATED else picture, orientation)


def read_picture(path: PathLike, max_pixels: int = MAX_PIXELS) -> Picture:
    """Reads a file by its content, whatever its extension, or says in one line why it cannot."""
    path = Path(path)
    try:
        format_name = sniff_format(path)
        if format_name is None:
            is_empty = path.stat().st_size == 0
            raise InputError("it is empty" if is_empty else f"it is none of {FORMAT_NAMES}")
        with warnings.catch_warnings(action="ignore"):
            if format_name == "TIFF":
                picture = _read_tiff(path, max_pixels)
            else:
                picture = _read_with_pillow(path, format_name, max_pixels)
        if picture.pixels.size == 0:
            raise InputError("it has no pixels")
        return picture
    except InputError as error:
        cause = str(error)
    # Each codec fails in its own way on a damaged file.
    except Exception as error:
        detail = " ".join(str(error).split()) or type(error).__name__
        cause = getattr(error, "strerror", None) or f"it is damaged or cut short ({detail})"
    raise InputError(f"cannot read {path}: {cause}")
