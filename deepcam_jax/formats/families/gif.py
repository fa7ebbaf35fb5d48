"""GIF, of one frame."""

from pathlib import Path
from typing import BinaryIO

import numpy as np
from PIL import GifImagePlugin, Image

from deepcam_jax.formats import colors, interface, metadata
from deepcam_jax.formats.picture import Picture
from deepcam_jax.images import color


def _read(file: BinaryIO, max_pixels: int) -> Picture:
    image = GifImagePlugin.GifImageFile(file)
    interface.check_size(*image.size, max_pixels)
    interface.check_still(image.n_frames)
    comment = image.info.get("comment")
    texts = (("Comment", metadata.decoded(comment)),) if comment else ()
    return colors.from_pillow(image).replace(texts=texts)


def _indexed(pixels: np.ndarray) -> Image.Image:
    opaque = color.without_alpha(pixels)
    image = Image.fromarray(opaque[..., 0] if opaque.shape[2] == 1 else opaque)
    if not color.has_alpha(pixels) or pixels[..., -1].min() == 255:
        return image
    indexed = image.convert("RGB").quantize(255)
    palette = indexed.getpalette() or []
    indexed.putpalette(palette + [0] * (768 - len(palette)))
    indexed.paste(255, mask=Image.fromarray(pixels[..., -1] < 128))
    indexed.info["transparency"] = 255
    return indexed


def _write(path: Path, picture: Picture, quality: int | None) -> list[str]:
    _indexed(picture.pixels).save(path, "GIF", comment="".join(x for _, x in picture.texts))
    return ["GIF cannot hold more than 256 colours, or partial transparency"] * (
        picture.pixels.ndim == 3
    )


_HOLDS = interface.Capacity(side=65_535, metadata=interface.unlimited("comment"))
FORMATS = (interface.Format("GIF", (".gif",), rb"GIF8[79]a", _read, _write, _HOLDS),)
