"""Whether what a denoiser removed looks like noise."""

import numpy as np

from deepcam_jax.images import regions
from deepcam_jax.images.image import Image
from deepcam_jax.inference.denoisers import follow_spots, follow_texture
from deepcam_jax.model.measured import noise_lines

_SIDE, _LEAST_SIDE = 384, 64
_MOST_ENERGY = 2.5  # times the noise's, which noise alone passes in about one block in 5,000
_MOST_BLOCKS = 0.1


def central(plane: np.ndarray) -> np.ndarray:
    """The part that is checked."""
    return plane[regions.central(plane.shape, _SIDE)]


def centre_of(image: Image) -> regions.Piece:
    """Where that part of the middle plane is."""
    return regions.Piece(image.plane_count // 2, *regions.central(image.size, _SIDE))


def removed_structure(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether many blocks lost far more than the noise that their brightness accounts for.

    Both are [height, width, channels], in one range.
    """
    if min(before.shape[:2]) < _LEAST_SIDE:  # few pixels prove nothing
        return False
    before, after = (np.moveaxis(central(x), 2, 0)[..., None] for x in (before, after))
    # float32 is twice as fast, and holds any range once that is brought to about [0, 1].
    darkest, brightest = (
        f(before, axis=(1, 2), keepdims=True).astype(float) for f in (np.min, np.max)
    )
    span = np.where(brightest > darkest, brightest - darkest, 1)
    before, after = (((x - darkest) / span).astype(np.float32) for x in (before, after))
    lines = noise_lines.measure(before)
    inputs = lines.standardized(before)
    levels, energies = noise_lines.levels_and_energies(inputs)
    _, removed = noise_lines.levels_and_energies(inputs - lines.standardized(after))
    noise = (lines.slope * levels + lines.at_mean).clip(0)
    # In the dark a few photons make a heavy tail, and in a clean picture any change is large.
    shares = np.mean(removed[..., 1] > _MOST_ENERGY * noise[..., 1].clip(0.3), axis=(1, 2))
    lost = removed[..., 1].mean(axis=(1, 2)) / (energies[..., 1].mean(axis=(1, 2)) + 1e-30)
    is_scene_lost = (lost > 0.05) & list(map(follow_spots, energies, noise))
    is_scene_lost |= (lost > 0.5) & list(map(follow_texture, inputs[..., 0], noise))
    return bool(np.any((is_scene_lost | (shares > _MOST_BLOCKS)) & (lines.deviation.ravel() > 0)))
