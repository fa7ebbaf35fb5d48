"""The one writer of image files."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
import tifffile
from PIL import Image

from deepcam_jax._files import PathLike, atomic
from deepcam_jax.errors import InputError
from deepcam_jax.formats.families import png
from deepcam_jax.formats.picture import SUFFIXES, Picture
from deepcam_jax.images import color


class _Limits(NamedTuple):
    dtypes: tuple[str, ...] = ("uint8",)
    side: int = 2**31 - 1
    alpha: bool = True
    profile: bool = True
    dpi: bool = True


_LIMITS = {
    "PNG": _Limits(("uint8", "uint16"), side=1_000_000),
    "TIFF": _Limits(("uint8", "uint16", "float16", "float32", "float64")),
    "JPEG": _Limits(side=65_500, alpha=False),
    "WebP": _Limits(side=16_383, dpi=False),
    "BMP": _Limits(profile=False),
    "GIF": _Limits(side=65_535, profile=False, dpi=False),
}
_LONGEST_JPEG_EXIF = 65_533


def format_for(path: PathLike) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(
            f"cannot tell a format from the name {path}; end it in {' '.join(SUFFIXES)}"
        )
    return SUFFIXES[suffix]


def _is_opaque(pixels: np.ndarray) -> bool:
    return not color.has_alpha(pixels) or bool(color.to_float(pixels[..., -1].min()) >= 1)


def check_writable(
    path: PathLike,
    format_name: str,
    pixels: np.ndarray,
    size: tuple[int, ...],
    has_bands: bool = False,
) -> None:
    """Refuses a format that cannot hold pixels like these at (height, width) `size`."""
    limits, cure = (
        _LIMITS[format_name],
        "write a .tif" if pixels.dtype.kind == "f" else "write a .png",
    )
    lost = []
    if pixels.dtype.name not in limits.dtypes:
        lost.append("floating-point samples" if pixels.dtype.kind == "f" else "16-bit samples")
    if has_bands and format_name != "TIFF":
        lost, cure = [*lost, f"{pixels.shape[2]} bands"], "write a .tif"
    elif not limits.alpha and not _is_opaque(pixels):
        lost.append("transparency (alpha)")
    if max(size) > limits.side:
        lost, cure = [*lost, f"a side of over {limits.side:,} pixels"], "write a .tif"
    if lost:
        raise InputError(
            f"cannot write {path}: {format_name} cannot hold {' or '.join(lost)}; {cure}"
        )


def _losses(picture: Picture, format_name: str) -> list[str]:
    limits = _LIMITS[format_name]
    lost = {
        "the ICC profile": picture.icc_profile and not limits.profile,
        "the DPI": picture.dpi and not limits.dpi,
        "PNG's gamma and chromaticities": format_name != "PNG"
        and b"sRGB" not in picture.color_chunks
        and picture.color_chunks,
        "more than 256 colours, or partial transparency": format_name == "GIF",
    }
    return [f"{format_name} cannot hold {what}" for what, is_lost in lost.items() if is_lost]


def _write_tiff(path: Path, picture: Picture) -> None:
    is_rgb = not picture.has_bands and color.without_alpha(picture.pixels).shape[2] == 3
    has_alpha = not picture.has_bands and color.has_alpha(picture.pixels)
    tifffile.imwrite(
        path,
        picture.pixels,
        photometric="rgb" if is_rgb else "minisblack",
        planarconfig="contig" if picture.pixels.ndim == 3 else None,
        extrasamples=["unassalpha"] if has_alpha else None,
        compression="zlib",
        bigtiff=picture.pixels.nbytes > 2**32 - 2**25,
        resolution=picture.dpi,
        iccprofile=picture.icc_profile,
        metadata=None,
    )


def _gif_image(pixels: np.ndarray) -> Image.Image:
    colors = color.without_alpha(pixels)
    image = Image.fromarray(colors[..., 0] if colors.shape[2] == 1 else colors)
    if _is_opaque(pixels):
        return image
    indexed = image.convert("RGB").quantize(255)
    palette = indexed.getpalette() or []
    indexed.putpalette(palette + [0] * (768 - len(palette)))
    indexed.paste(255, mask=Image.fromarray(pixels[..., -1] < 128))
    indexed.info["transparency"] = 255
    return indexed


def _write_with_pillow(path: Path, picture: Picture, format_name: str, quality: int | None) -> None:
    pixels = picture.pixels
    options: dict[str, Any] = {"icc_profile": picture.icc_profile, "dpi": picture.dpi}
    if picture.exif and len(picture.exif) <= _LONGEST_JPEG_EXIF:
        options["exif"] = picture.exif
    if format_name == "JPEG":
        options |= {"quality": quality or 95, "subsampling": "4:4:4"}
    if format_name == "WebP":
        options |= {"lossless": quality is None, "quality": quality or 25, "exact": True}
    if format_name != "WebP" and color.has_alpha(pixels) and _is_opaque(pixels):
        pixels = pixels[..., :3] if pixels.shape[2] == 4 else pixels[..., 0]
    if format_name == "BMP" and color.has_alpha(pixels):
        # Pillow's BMP header does not declare the alpha channel.
        rgba = np.asarray(Image.fromarray(pixels).convert("RGBA"))
        path.write_bytes(
            imagecodecs.bmp_encode(rgba, ppm=round((picture.dpi or (96,))[0] / 0.0254))
        )
        return
    image = _gif_image(pixels) if format_name == "GIF" else Image.fromarray(pixels)
    image.save(
        path, format_name, **{key: value for key, value in options.items() if value is not None}
    )


def write_picture(
    path: PathLike, picture: Picture, format_name: str | None = None, quality: int | None = None
) -> list[str]:
    """Writes atomically, by default in the format of the extension. Returns notes on what was lost.

    `quality` is JPEG's, 95 by default, and WebP's, which is lossless by default.
    """
    format_name = format_name or format_for(path)
    if picture.pixels.shape[2:] == (1,):
        picture = dataclasses.replace(picture, pixels=picture.pixels[..., 0], has_bands=False)
    check_writable(path, format_name, picture.pixels, picture.pixels.shape[:2], picture.has_bands)
    with atomic(path) as partial:
        if format_name == "PNG":
            partial.write_bytes(png.encode(picture))
        elif format_name == "TIFF":
            _write_tiff(partial, picture)
        else:
            _write_with_pillow(partial, picture, format_name, quality)
    return _losses(picture, format_name)
