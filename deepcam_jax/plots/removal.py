"""The input, the output, and what was removed, at one contrast."""

import numpy as np
from matplotlib.figure import Figure

from deepcam_jax.formats.picture import Picture
from deepcam_jax.images import color, holes, regions
from deepcam_jax.images.image import RGB
from deepcam_jax.inference.plan import Plan
from deepcam_jax.plots import style

_MOST_BANDS, _SIDE = 6, 384


def _in_output_units(plan: Plan, plane: np.ndarray) -> np.ndarray:
    """A plane of the input, without any alpha, as a model that did nothing would give it."""
    colors = plane[..., : len(plan.picture.image.data_roles)]
    values = plan.normalization.passed_on(color.to_float(colors, np.float64))
    return values * color.white_of(plan.units)


def removal_figure(plan: Plan, result: Picture) -> Figure:
    """A row for each band, from the centre of the middle plane. Holes are black."""
    centre = regions.Piece(
        result.image.plane_count // 2, *regions.central(result.image.size, _SIDE)
    )
    before = _in_output_units(plan, plan.picture.filled_plane(*centre))
    both = np.stack([before, result.filled_plane(*centre)[..., : before.shape[2]]])
    is_hole = holes.find(
        plan.picture.image.plane(*centre), plan.picture.no_data, result.image.roles
    )
    is_known = np.ones(both.shape[1:3], bool) if is_hole is None else np.all(~is_hole, axis=2)
    is_color = result.image.data_roles == RGB
    bands = [both] if is_color else np.split(both, both.shape[3], axis=3)[:_MOST_BANDS]
    figure, rows = style.grid(
        len(bands), 3, width=4.8, height=4.8 * both.shape[1] / max(both.shape[1:3]) + 0.4
    )
    for band, (panels, (before, after)) in enumerate(zip(rows, bands, strict=True)):
        which = f", slice {centre.number + 1}" if result.image.plane_count > 1 else ""
        which += f", channel {band + 1}" if len(bands) > 1 else ""
        low, high = np.percentile(after, [0.1, 99.9])
        width = (high - low) or 1
        shown = {"input" + which: before - low, "output": after - low}
        shown["removed"] = before - after + width / 2
        for panel, (title, values) in zip(panels, shown.items(), strict=True):
            panel.imshow(
                np.clip(values / width, 0, 1) * is_known[..., None],
                cmap="gray",
                vmin=0,
                vmax=1,
                interpolation="nearest",
            )
            panel.set(title=title, xticks=[], yticks=[])
    return figure
