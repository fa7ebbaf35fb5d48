"""What the figures share."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from deepcam_jax._files import PathLike, atomic

IPAD_COLOR, CAD_COLOR = "#0072b2", "#d55e00"


def grid(rows: int, columns: int, width: float = 3.4, height: float = 2.8) -> tuple[Figure, Any]:
    """A figure and its [rows, columns] axes, each of about width x height inches."""
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def panels(count: int, most_columns: int = 3) -> tuple[Figure, list[Any]]:
    figure, axes = grid(-(-count // most_columns), min(count, most_columns))
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, list(axes.flat[:count])


def show_image(axes: Any, image: np.ndarray, title: str = "", **options: Any) -> Any:
    axes.set(xticks=[], yticks=[])
    axes.set_title(title, fontsize=9)
    return axes.imshow(image, **{"cmap": "gray", "interpolation": "nearest", **options})


def show_signed(axes: Any, values: np.ndarray, title: str = "", percentile: float = 100) -> Any:
    """Blue below zero, white at it and red above."""
    limit = np.percentile(np.abs(values), percentile) or np.abs(values).max() or 1
    return show_image(axes, values, title, cmap="RdBu_r", vmin=-limit, vmax=limit)


def outline(axes: Any, is_ipad: bool) -> None:
    for spine in axes.spines.values():
        spine.set(color=IPAD_COLOR if is_ipad else CAD_COLOR, linewidth=1.5)


def save_figure(figure: Figure, path: PathLike) -> None:
    with atomic(path) as partial:
        figure.savefig(partial, format="png", dpi=110, metadata={"Software": None})
