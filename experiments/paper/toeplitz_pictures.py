"""How a dictionary of filters becomes a Toeplitz, or a doubly block Toeplitz, dictionary."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from deepcam_jax.analysis import toeplitz
from deepcam_jax.plots import style
from experiments import harness


def _show(axes: Any, matrix: Any, title: str, rows: str, columns: str) -> None:
    """Equal entries get equal colours, and zeros are left white."""
    axes.imshow(np.ma.masked_equal(np.asarray(matrix), 0), cmap="turbo", interpolation="nearest")
    axes.set(title=title, ylabel=rows, xlabel=columns)
    axes.locator_params(integer=True)


def main() -> None:
    atoms, square = jnp.arange(1.0, 21).reshape(4, 5), jnp.arange(1.0, 10)[None]
    figure, (axes,) = style.grid(1, 3, height=4.4)
    _show(axes[0], atoms, "Ω: 4 atoms of 5 taps", "atom", "tap")
    dense = toeplitz.toeplitz_dictionary(atoms, (12,), (5,))
    _show(
        axes[1], dense, "H(Ω, 12): 4 Toeplitz blocks", "atom and position", "sample of the signal"
    )
    dual = toeplitz.right_dual(np.arange(1, 13), (12,), (5,))
    _show(axes[2], dual, "R(x, 5): the right dual", "position", "tap")
    harness.write_figure("toeplitz", figure)

    figure, (axes,) = style.grid(1, 2, width=5, height=3)
    dense = toeplitz.toeplitz_dictionary(square, (6, 6), (3, 3))
    _show(
        axes[0],
        dense[5].reshape(6, 6),
        "A 3x3 filter at position 5 of a 6x6 image",
        "row",
        "column",
    )
    _show(axes[1], dense, "Its doubly block Toeplitz matrix", "position", "pixel, row by row")
    harness.write_figure("block_toeplitz", figure)


if __name__ == "__main__":
    harness.run(main)
