"""Which planes of a picture a model is given, and at what strength."""

import numpy as np

from deepcam_jax.errors import InputError
from deepcam_jax.images import color, noise
from deepcam_jax.model.architecture import Architecture
from deepcam_jax.model.parameters import Model

_STRIP_ROWS = 64 * noise.BLOCK


def data_channels(pixels: np.ndarray, channels: int, has_bands: bool = False) -> int:
    """How many of a picture's channels are not alpha, for a model that takes `channels`."""
    count = np.atleast_3d(pixels).shape[2]
    return count if has_bands or count == channels else color.without_alpha(pixels).shape[2]


def check_channels(count: int, sizes: Architecture) -> None:
    """A model of one channel takes each band in turn, and a model of colour takes gray."""
    channels = sizes.channels
    is_like_for_like = channels == sizes.output_channels and (
        channels == 1 or (count, channels) == (1, 3)
    )
    if count != channels and not is_like_for_like and not sizes.is_enlarger:
        raise InputError(
            f"the model takes {channels} channel{'s' * (channels > 1)}, and the image has {count}; "
            "use a model that learned from images like it"
        )


def noise_matches(colors: np.ndarray, deviation: float, has_bands: bool = False) -> np.ndarray:
    """[planes, 3]: the mean of each of `color.plane_basis`, and its `noise.gain_and_share`.

    They are measured on the whole picture, so that its tiles cannot disagree.
    """
    basis = color.plane_basis(colors.shape[2], has_bands)
    white = color.white_of(colors.dtype)
    means = basis @ colors.mean(axis=(0, 1), dtype=np.float64) / white
    unit = (float(colors.max()) - float(colors.min())) / white or 1.0
    padding, energies = [(0, -side % noise.BLOCK) for side in colors.shape[:2]], []
    rows = np.pad(np.arange(len(colors)), padding[0], "symmetric")
    for top in range(0, len(rows), _STRIP_ROWS):
        strip = color.to_float(colors[rows[top : top + _STRIP_ROWS]], np.float64) @ basis.T
        planes = np.pad((strip - means) / unit, [(0, 0), padding[1], (0, 0)], "symmetric")
        energies.append(noise.block_energies(np.moveaxis(planes, 2, 0)))
    gains, shares = noise.gain_and_share(np.concatenate(energies, axis=1), deviation)
    return np.column_stack([means, gains / unit, shares]).astype(np.float32)


def first_input(model: Model, pixels: np.ndarray) -> np.ndarray:
    """What the first layer reads, as [height, width, channels]; of several planes, the first."""
    sizes = model.architecture
    colors = np.atleast_3d(pixels)[..., : data_channels(pixels, sizes.channels)]
    check_channels(colors.shape[2], sizes)
    values = model.levels.inputs.to_unit(color.to_float(colors))
    if sizes.channels > 1:
        return np.broadcast_to(values, (*values.shape[:2], sizes.channels))
    if sizes.is_luma_enlarger and values.shape[2] == 3:
        return color.luma(values)[..., None]
    plane = values @ color.plane_basis(values.shape[2])[:1].T
    if not model.levels.noise:
        return plane
    mean, gain, _ = noise_matches(colors, model.levels.noise)[0]
    return (plane - mean) * gain
