"""What each layer of a model makes of a picture."""

import numpy as np
from matplotlib import cbook
from matplotlib.figure import Figure

from deepcam_jax._files import PathLike
from deepcam_jax.formats.reading import read_picture
from deepcam_jax.images import color
from deepcam_jax.images.image import Role
from deepcam_jax.images.resize import resize
from deepcam_jax.inference.feature_maps import first_input
from deepcam_jax.model.parameters import Model
from deepcam_jax.plots import style

_PROBE_SIDE = 256
_COLUMNS = 7


def probe_image(model: Model, path: PathLike | None = None) -> np.ndarray:
    """The centre of a picture, or else Matplotlib's public-domain portrait of Grace Hopper.

    The portrait is given the model's channels and range.
    """
    source = path or cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)
    picture, channels = read_picture(source), model.architecture.channels
    pixels = picture.filled_plane(picture.image.plane_count // 2)
    channels = model.bands or channels
    is_first_band = channels == 1 and Role.BAND in picture.image.roles
    pixels = pixels[..., : 1 if is_first_band else len(picture.image.data_roles)]
    if path is None:
        values = color.to_float(pixels)
        values = (
            values
            if channels == 3 and not model.bands
            else color.luma(values)[..., None].repeat(channels, axis=2)
        )
        halved = resize(values, (len(values) // 2, values.shape[1] // 2))
        pixels = model.levels.inputs.from_unit(halved)
    top, left = (max(side - _PROBE_SIDE, 0) // 2 for side in pixels.shape[:2])
    return pixels[top : top + _PROBE_SIDE, left : left + _PROBE_SIDE]


def features_figure(model: Model, image: np.ndarray, maps: list[np.ndarray]) -> Figure:
    """A row for each layer: up to two IPAD maps, and then CAD maps."""
    figure, axes = style.grid(len(maps), _COLUMNS, width=1.8, height=2.0)
    for panel in axes.flat:
        panel.set(xticks=[], yticks=[])
    for layer, (row, features) in enumerate(zip(axes, maps, strict=True)):
        ipad = model.architecture.ipad_atoms[layer]
        shown = [*range(min(ipad, 2)), *range(ipad, features.shape[2])][: _COLUMNS - 1]
        for panel, atom in zip(row[1:], shown, strict=False):
            kind, responses = "IPAD" if atom < ipad else "CAD", features[..., atom]
            title = f"{kind} {atom + 1}: {np.mean(responses != 0):.0%} active"
            limit = np.percentile(np.abs(responses), 99.5) or np.abs(responses).max() or 1
            panel.imshow(responses, **style.signed(limit))
            panel.set_title(title, fontsize=9)
            color = style.IPAD_COLOR if atom < ipad else style.CAD_COLOR
            panel.spines[:].set(color=color, linewidth=1.5)
        row[1].set_ylabel(f"layer {layer + 1}")
        for panel in [*row[1 + len(shown) :], *row[: layer > 0]]:
            panel.axis("off")
    axes[0, 0].imshow(
        first_input(model, image)[..., : model.architecture.channels].mean(axis=2),
        cmap="gray",
        interpolation="nearest",
    )
    axes[0, 0].set_title("input", fontsize=9)
    return figure
