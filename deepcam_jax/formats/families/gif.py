"""GIF, of one frame."""

from pathlib import Path
from typing import BinaryIO

from PIL import GifImagePlugin, Image

from deepcam_jax.formats import colors, interface, metadata
from deepcam_jax.formats.picture import Picture


def _read(file: BinaryIO, max_pixels: int) -> Picture:
    image = GifImagePlugin.GifImageFile(file)
    interface.check_size(*image.size, max_pixels)
    interface.check_still(image.n_frames)
    comment = image.info.get("comment")
    texts = (("Comment", metadata.decoded(comment)),) if comment else ()
    return colors.from_pillow(image).replace(texts=texts)


def _indexed(picture: Picture) -> Image.Image:
    pixels = picture.image.plane()
    image = Image.fromarray(pixels[..., :3] if pixels.shape[2] > 2 else pixels[..., 0])
    if not picture.image.has_alpha or pixels[..., -1].min() == 255:
        return image
    indexed = image.convert("RGB").quantize(255)
    palette = indexed.getpalette() or []
    indexed.putpalette(palette + [0] * (768 - len(palette)))
    indexed.paste(255, mask=Image.fromarray(pixels[..., -1] < 128))
    indexed.info["transparency"] = 255
    return indexed


def _write(path: Path, picture: Picture, quality: int | None) -> list[str]:
    _indexed(picture).save(path, "GIF", comment="".join(x for _, x in picture.texts))
    note = "GIF cannot hold more than 256 colours, or partial transparency"
    return [note] if picture.pixels.ndim == 3 else []


_HOLDS = interface.Capacity(side=65_535, metadata=interface.unlimited("comment"))
FORMATS = (interface.Format("GIF", (".gif",), rb"GIF8[79]a", _read, _write, _HOLDS),)
