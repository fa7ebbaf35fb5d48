"""What the figures share."""

from pathlib import Path
from typing import Any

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


def signed(limit: float) -> dict[str, Any]:
    """The options of `imshow` for blue below zero, white at it and red above."""
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "interpolation": "nearest"}


def save_figure(figure: Figure, path: PathLike, overwrite: bool = True) -> None:
    """As a PNG, or if the name asks for one, as a PDF. Neither holds a date or a version."""
    kind = "pdf" if Path(path).suffix == ".pdf" else "png"
    blank = dict.fromkeys(
        ("Creator", "Producer", "CreationDate") if kind == "pdf" else ["Software"]
    )
    with atomic(path, overwrite) as partial:
        figure.savefig(partial, format=kind, dpi=110, metadata=blank)
