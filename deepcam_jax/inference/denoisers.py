"""Chooses the shipped denoiser that suits a picture, from the noise in a sample of it."""

from collections.abc import Sequence

import numpy as np

from deepcam_jax.images import noise_lines, stacks
from deepcam_jax.inference.choice import Choice
from deepcam_jax.model.shipped import MICROSCOPE

_WHITE = Choice("denoise", "the noise looks white and even")
_TEXTURED = Choice("denoise", "the picture has more texture than noise")
_SPOTTED = Choice("denoise", "bright, sharp spots could be taken for noise")
_OTHER = Choice(MICROSCOPE, "the noise is not simply white and even")
_MOST_VALUES = 2**20  # of each plane
_WEAK = 0.02  # of the range


def _patchiness(excess: np.ndarray) -> float:
    """How far a block's energy goes with its neighbour's, in the band where that is least so.

    Noise differs from one block to the next by chance alone, whereas texture comes in patches.
    """
    is_filled = excess > 1e-4  # and not padding
    logs = np.log(excess.clip(0.05, 20)) * is_filled
    logs -= is_filled * logs.sum(axis=(0, 1)) / is_filled.sum(axis=(0, 1)).clip(1)
    products = logs[1:, 1:] * (logs[:-1, 1:] + logs[1:, :-1]) / 2
    return float(products.mean(axis=(0, 1)).min()) if products.size else 0.0


def follow_spots(energies: np.ndarray, variances: np.ndarray) -> bool:
    """Whether a plane's lines have taken sharp, bright spots for shot noise.

    If so they are far higher than the noise of the quietest blocks, and far smoother than it.
    """
    blocks = energies[energies[..., 0] > 1e-9]  # without any padding
    if len(blocks) < 16:
        return False
    quiet = blocks[np.argsort(blocks[:, :2].sum(axis=1))[: len(blocks) // 4]].mean(axis=0)
    high, middle, _ = variances.mean(axis=(0, 1)) / quiet
    return bool(middle > max(4 * high, 50))


def _for_plane(plane: np.ndarray) -> Choice:
    lines = noise_lines.measure(plane)
    (levels,), (energies,) = noise_lines.levels_and_energies(values := lines.standardized(plane))
    variances = (lines.slope[0] * levels + lines.at_mean[0]).clip(1e-9)
    high, middle = variances[..., 0], variances[..., 1]
    # Fluorescence is a little that is bright on a dark ground, and so is skewed.
    skew = np.mean((levels - levels.mean()) ** 3) / (levels.std() ** 3 + 1e-30)
    if middle.mean() < 1.5 * high.mean() and high.std() < 0.2 * high.mean():
        return _OTHER if skew > 2 else _WHITE
    if follow_spots(energies, variances):
        return _SPOTTED
    # The lines may have followed a texture, which matters only if it is strong.
    if middle.mean() ** 0.5 < _WEAK * np.ptp(values):
        return _OTHER
    excess = (energies / variances)[..., :2]
    is_uneven = np.mean(np.abs(np.log(excess[..., 0] + 1e-9)) > 0.85) > 0.2
    return _TEXTURED if _patchiness(excess) > 0.24 or (is_uneven and skew < 0.5) else _OTHER


def choose_denoiser(planes: Sequence[np.ndarray]) -> Choice:
    """`microscope`, unless every channel is like a photograph that has white noise or none."""
    choice = _OTHER
    for plane in planes:
        for channel in np.split(stacks.as_sample([plane], _MOST_VALUES), plane.shape[2], axis=3):
            if np.ptp(channel) and (choice := _for_plane(channel)) == _OTHER:
                return _OTHER
    return choice
