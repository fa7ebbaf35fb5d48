"""Writes a picture or a stack as a TIFF, one page for each slice."""

from pathlib import Path
from typing import Any

import tifffile

from deepcam_jax.formats.families.tiff import maps, tags
from deepcam_jax.formats.picture import Picture
from deepcam_jax.images import color


def write(path: Path, picture: Picture, quality: int | None) -> list[str]:
    slices = picture.slices
    has_alpha = not picture.has_bands and color.has_alpha(slices[0])
    is_rgb = not picture.has_bands and slices.shape[3] >= 3
    described, notes = tags.options(picture)
    options: dict[str, Any] = described | {
        "data": slices if slices.shape[3] > 1 else slices[..., 0],
        "photometric": "rgb" if is_rgb else "minisblack",
        "planarconfig": "contig" if slices.shape[3] > 1 else None,
        "compression": "zlib",
        "bigtiff": slices.nbytes > 2**32 - 2**25,
        "metadata": None,
    }
    for more in (
        maps.no_data_options(picture),
        *(x.tiff_options(picture) for x in picture.annotations),
    ):
        options |= more | {"extratags": options["extratags"] + more.get("extratags", [])}
    extra = slices.shape[3] - (3 if options["photometric"] == "rgb" else 1)
    options["extrasamples"] = ["unassalpha" if has_alpha else "unspecified"] * extra or None
    tifffile.imwrite(path, **options)
    return notes
