"""How the brightness of inputs relates to that of their true images."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from deepcam_jax.images import color
from deepcam_jax.images.ranges import Range
from deepcam_jax.images.resize import resize

_BLOCK = 16


class GainOffset(NamedTuple):
    inputs: Range | None  # the range that makes inputs agree with their truths, if one does
    is_affine: bool  # whether a gain and an offset for each channel are all that differs


def local_means(pixels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """[count, channels], on a grid coarse enough to hide the blur and noise of a `shape` input."""
    rows, columns = (max(side // _BLOCK, 2) for side in shape[:2])
    return resize(color.to_float(pixels), (rows, columns)).reshape(rows * columns, -1)


def _error(features: np.ndarray, targets: np.ndarray) -> float:
    features = np.column_stack([features, np.ones(len(features))])
    return float(np.mean((features @ np.linalg.lstsq(features, targets)[0] - targets) ** 2))


def fit(inputs: np.ndarray, truths: np.ndarray, is_common: bool, correlation: float) -> GainOffset:
    """Fits `local_means` to the truths', in [0, 1]. `is_common`: one gain for all channels.

    There is no fit unless they have at least this `correlation` in each channel.
    """
    if inputs.shape != truths.shape:
        return GainOffset(None, False)
    channels = 1 if is_common else inputs.shape[1]
    inputs, truths = (x.astype(float).reshape(-1, channels) for x in (inputs, truths))
    covariance = np.mean((inputs - inputs.mean(axis=0)) * (truths - truths.mean(axis=0)), axis=0)
    least = correlation * inputs.std(axis=0) * truths.std(axis=0)
    if not (np.abs(covariance) > least).all():
        return GainOffset(None, False)
    # Inputs on truths, and not the reverse, so that the inputs' noise does not bias the gain.
    gain = covariance / truths.var(axis=0)
    black = inputs.mean(axis=0) - gain * truths.mean(axis=0)
    matched = (inputs - black) / gain
    error = float(np.mean((matched - truths) ** 2))
    curved = _error(np.hstack([truths, truths**2]), matched)
    return GainOffset(Range.of(black, black + gain), error - curved < max(0.3 * error, 0.004**2))


def usual_and_own(
    means: Sequence[tuple[np.ndarray, np.ndarray]],
) -> tuple[Range | None, list[Range | None]]:
    """The median range of the inputs, and that of each stack which clearly has another.

    It takes the `local_means` of each stack's inputs and truths. If none differs, all are None.
    """
    fits = [fit(*pair, is_common=False, correlation=0.95) for pair in means]
    ends = [
        np.broadcast_to(found.inputs, (2, means[0][0].shape[1])) for found in fits if found.inputs
    ]
    if 2 * sum(found.is_affine for found in fits) <= len(fits):
        return None, [None] * len(fits)
    black, width = np.median([(low, high - low) for low, high in ends], axis=0)
    usual = Range.of(black, black + width)

    def differs(other: Range, inputs: np.ndarray, truths: np.ndarray) -> bool:
        errors = (
            np.mean((span.from_unit(truths) - inputs) ** 2, axis=0) for span in (usual, other)
        )
        return bool(np.any(next(errors) > 2 * next(errors) + (0.002 * width) ** 2))

    unusual = [
        x.inputs if x.inputs and differs(x.inputs, *y) else None
        for x, y in zip(fits, means, strict=True)
    ]
    return usual if any(unusual) else None, unusual


def other_gains(means: Sequence[Sequence[np.ndarray]]) -> dict[int, float]:
    """The index of each pair whose gain is unusual, and by what factor. It takes `local_means`."""
    gains = {}
    for index, pair in enumerate(means):
        inputs, truth = (means.mean(axis=1, dtype=float) for means in pair)
        varies = len(inputs) > 8 and np.ptp(inputs) and np.ptp(truth)
        if varies and abs(np.corrcoef(inputs, truth)[0, 1]) > 0.95:
            gains[index] = inputs.std() / truth.std()
    usual = np.median(list(gains.values())) if gains else 1
    return {i: float(gain / usual) for i, gain in gains.items() if not 0.75 < gain / usual < 1.33}
