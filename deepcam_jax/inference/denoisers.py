"""Chooses the shipped denoiser that suits a picture, from the noise in a sample of it."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from deepcam_jax.images import color, stacks
from deepcam_jax.images.image import GRAY, RGB, Roles
from deepcam_jax.inference.choice import Choice
from deepcam_jax.model.measured import noise_lines
from deepcam_jax.model.measured.steps import without_hot_pixels
from deepcam_jax.model.shipped import MICROSCOPE

_WHITE = Choice("denoise", "the noise looks white and even")
_TEXTURED = Choice("denoise", "the picture has more texture than noise")
_SPOTTED = Choice("denoise", "bright, sharp spots could be taken for noise")
_OTHER = Choice(MICROSCOPE, "the noise is not simply white and even")
_HOT = Choice(MICROSCOPE, "there are hot pixels")
_PROCESSED = Choice(MICROSCOPE, "a camera has smoothed the noise", noise_factor=5 / 3)
_SMOOTHEST = 180  # no camera's noise falls so steeply with frequency, but fur and cloth do
_MOST_VALUES = 2**20  # of each plane
_WEAK, _STRONG = 0.02, 0.12  # of the range
_LEAST_SIDE = 32
_FEW_HOT = 2e-5  # of the pixels: a photograph may have a glint or two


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


def follow_texture(plane: np.ndarray, variances: np.ndarray) -> bool:
    """Whether a plane's lines have taken a dense, random specimen for correlated noise.

    If so they account for most of its contrast, and lie far above a floor of white noise. Noise
    that was filtered has no such floor, but for that of its rounding.
    """
    _, middle, low = variances.mean(axis=(0, 1))
    if min(plane.shape) < _LEAST_SIDE or not 0 < _STRONG * np.ptp(plane) < low**0.5:
        return False
    window = np.outer(*(np.hanning(side).astype(plane.dtype) for side in plane.shape))
    powers = np.abs(np.fft.rfft2((plane - plane.mean()) * window)) ** 2 / np.sum(window**2)
    squares = np.fft.fftfreq(len(plane))[:, None] ** 2 + np.fft.rfftfreq(plane.shape[1]) ** 2
    fine = powers[(squares > 0.52**2) & (squares < 0.6**2)].mean()
    floor = powers[squares > 0.64**2].mean()
    is_floor = fine / 1.7 < floor < min(middle / 2, low / 5)
    return bool(is_floor and 2 * np.diff(np.unique(plane)).min() ** 2 / 12 < floor)


class _Noise(NamedTuple):
    """The blocks of one plane, in units of its noise."""

    plane: np.ndarray
    levels: np.ndarray
    energies: np.ndarray
    variances: np.ndarray  # what the noise accounts for in each band
    strength: float  # its deviation in the middle band, as a share of the plane's range

    @classmethod
    def of(cls, plane: np.ndarray) -> Self:
        lines = noise_lines.measure(plane)
        (levels,), (energies,) = noise_lines.levels_and_energies(x := lines.standardized(plane))
        variances = (lines.slope[0] * levels + lines.at_mean[0]).clip(1e-9)
        strength = variances[..., 1].mean() ** 0.5 / np.ptp(x)
        return cls(x[0, ..., 0], levels, energies, variances, strength)

    @property
    def smoothness(self) -> float:
        """The middle band over the high one, which for white noise is 1."""
        return float(self.variances[..., 1].mean() / self.variances[..., 0].mean())

    @property
    def invites_filaments(self) -> bool:
        """Whether it is strong, on a field with no detail; or with little, if it grows with light.

        `denoise` takes its peaks there for edges. In a photograph, clipping too makes it grow.
        """
        high, (fine, _, coarse) = self.variances[..., 0], self.energies.mean(axis=(0, 1))
        grows = high.flat[self.levels.argmax()] > high.mean()
        is_shot = grows and high.std() > 0.1 * high.mean()
        return bool(self.strength > _WEAK and coarse < (10 if is_shot else 1.5) * fine)


def _for_plane(plane: np.ndarray) -> Choice:
    standardized, levels, energies, variances, strength = noise = _Noise.of(plane)
    unevenness = variances[..., 0].std() / variances[..., 0].mean()
    # Fluorescence is a little that is bright on a dark ground, and so is skewed.
    skew = np.mean((levels - levels.mean()) ** 3) / (levels.std() ** 3 + 1e-30)
    if noise.smoothness < 1.5 and unevenness < 0.2:
        return _OTHER if skew > 2 or noise.invites_filaments else _WHITE
    if follow_spots(energies, variances):
        return _SPOTTED
    if follow_texture(standardized, variances):
        return _TEXTURED
    excess = (energies / variances)[..., :2]
    is_patchy = _patchiness(excess) > 0.24
    if strength < _WEAK:  # the lines may have followed a texture, but that then matters little
        is_grain = noise.smoothness < 2 and unevenness < 0.5 and skew < 1 and is_patchy
        return _WHITE if is_grain else _OTHER
    is_uneven = np.mean(np.abs(np.log(excess[..., 0] + 1e-9)) > 0.85) > 0.2
    return _TEXTURED if is_patchy or (is_uneven and skew < 0.5) else _OTHER


def _has_hot_pixels(plane: np.ndarray) -> bool:
    return bool(np.mean(without_hot_pixels(plane[0]) != plane[0]) > _FEW_HOT)


def _for_colors(sample: np.ndarray, choice: Choice) -> Choice:
    """A camera smooths and compresses, which leaves most of its noise too coarse to measure."""
    noise = _Noise.of(sample.mean(axis=3, keepdims=True))
    if noise.smoothness > _SMOOTHEST:
        return _TEXTURED
    is_processed = noise.strength < 0.006 or (noise.smoothness > 10 and choice == _OTHER)
    return _PROCESSED if is_processed else choice


def are_stains(planes: Sequence[np.ndarray]) -> bool:
    """Whether a channel is empty or far fainter than another, as stains saved as RGB may be."""
    some = [color.to_float(plane[:: len(plane) // 256 + 1]) for plane in planes]
    grain = sum(np.abs(np.diff(rows, axis=1)).sum(axis=(0, 1)) for rows in some)
    return planes[0].shape[1] > 8 and bool(np.max(grain) > 5 * np.min(grain))


def choose_denoiser(planes: Sequence[np.ndarray], roles: Roles = GRAY) -> Choice:
    """`microscope`, unless every channel is like a photograph that has white noise or none."""
    choice, samples = _OTHER, (stacks.as_sample([plane], _MOST_VALUES) for plane in planes)
    channels = (one for sample in samples for one in np.split(sample, sample.shape[3], axis=3))
    for plane in filter(np.ptp, channels):
        if (choice := _for_plane(plane)) == _OTHER:
            break
        if _has_hot_pixels(plane):
            return _HOT
    middle = stacks.as_sample([planes[len(planes) // 2]], _MOST_VALUES)
    has_colors = roles == RGB and np.ptp(middle, axis=3).any() and np.ptp(middle.mean(axis=3))
    return _for_colors(middle, choice) if has_colors and not are_stains(planes) else choice
