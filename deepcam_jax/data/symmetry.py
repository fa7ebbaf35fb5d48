"""Which flips and turns a set of pairs allows.

A camera's blur may lean one way, and its noise may run along rows. Turning such pairs would teach a
model a camera that does not exist.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from deepcam_jax.images import color
from deepcam_jax.images.dihedral import ALL, UNTURNED, turned

_RADIUS, _SAMPLES, _TOLERANCE = 3, 20_000, 1.1


def allowed_symmetries(examples: Sequence[Any]) -> tuple[int, ...]:
    """The symmetries under which the best linear filter from inputs to targets does as well."""
    rng, scale = np.random.default_rng(0), len(examples[0].target) // len(examples[0].input)
    around, within, windows, blocks = np.arange(-_RADIUS, _RADIUS + 1), np.arange(scale), [], []
    for inputs, truth, *_ in examples:
        count = -(-_SAMPLES // len(examples))
        rows, columns = (rng.integers(side, size=count) for side in inputs.shape[:2])
        near_rows = np.add.outer(around, rows).clip(0, inputs.shape[0] - 1)
        near_columns = np.add.outer(around, columns).clip(0, inputs.shape[1] - 1)
        windows.append(inputs[near_rows[:, None], near_columns])
        down, across = (np.add.outer(within, scale * places) for places in (rows, columns))
        blocks.append(truth[down[:, None], across])
    # Each is [side, side, samples, channels]. Colours may differ, as lateral aberration makes them.
    x, y = (
        color.to_float(np.concatenate(values, axis=2), np.float64) for values in (windows, blocks)
    )
    x, y = (values - values.mean(axis=(0, 1, 2)) for values in (x, y))
    x, y = (values[..., :: max(values.shape[3] // 3, 1)] for values in (x, y))

    def as_rows(patches: np.ndarray, symmetry: int) -> np.ndarray:
        return np.moveaxis(turned(patches, symmetry), 2, 0).reshape(patches.shape[2], -1)

    # Fitted on half of the samples and tried on the rest, or no turn could ever do as well.
    best = np.linalg.lstsq(as_rows(x, UNTURNED)[::2], as_rows(y, UNTURNED)[::2])[0]
    errors = [np.mean((as_rows(x, k)[1::2] @ best - as_rows(y, k)[1::2]) ** 2) for k in ALL]
    return tuple(k for k in ALL if errors[k] <= _TOLERANCE * errors[UNTURNED])
