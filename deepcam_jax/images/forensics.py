"""What a picture's pixels show of how it was made. Each measure reads a fixed sample of it."""

import numpy as np

_COSINES = np.cos(np.pi * np.outer(np.arange(8), np.arange(8) + 0.5) / 8)
COSINES = (_COSINES / np.linalg.norm(_COSINES, axis=1, keepdims=True)).astype(np.float32)

SPECTRUM_SIDE = 12
SHAPE_FEATURES = 56  # those of `spectrum_shape` that are its two spectra
JPEG_SIDE = 8
_LARGEST_PALETTE = 256
_GRAY = np.array([0.299, 0.587, 0.114], np.float32)  # JPEG's


def sample_blocks(pixels: np.ndarray, side: int, count: int, stride: int = 1) -> np.ndarray:
    """Up to about `count` blocks as [blocks, side, side, channels], at multiples of `stride`."""
    room = np.subtract(pixels.shape[:2], side - 1)
    if room.min() < 1:
        return np.empty((0, side, side, pixels.shape[2]), pixels.dtype)
    spacing = max(np.sqrt(room.prod() / count), room.max() / count)
    step = stride * max(round(spacing / stride), 1)
    windows = np.lib.stride_tricks.sliding_window_view(pixels, (side, side), axis=(0, 1))
    return np.moveaxis(windows[::step, ::step], 2, -1).reshape(-1, side, side, pixels.shape[2])


def gray_levels(blocks: np.ndarray) -> np.ndarray:
    """The gray of blocks in [0, 1], in 8-bit levels. Where they are not RGB, the first channel."""
    return 255 * (blocks @ _GRAY if blocks.shape[-1] == 3 else blocks[..., 0])


def _folded_powers(blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each block's power at each frequency, averaged over flips and turns; and their radii."""
    taper = np.hanning(SPECTRUM_SIDE + 2)[1:-1].astype(np.float32)
    window = np.outer(taper, taper)
    means = (blocks * window).sum(axis=(1, 2), keepdims=True) / window.sum()
    powers = np.abs(np.fft.fft2((blocks - means) * window)) ** 2 / (window**2).sum()
    low, high = np.triu_indices(SPECTRUM_SIDE // 2 + 1)
    alike = [(low, high), (-low, high), (high, low), (-high, low)]
    return np.mean([powers[:, down, across] for down, across in alike], axis=0), np.hypot(low, high)


def spectrum_shape(blocks: np.ndarray) -> np.ndarray | None:
    """How power falls towards the finest detail, which tells one shrinking kernel from another.

    It is two log spectra: one led by the strong edges, and one in which all detail counts alike;
    and then how the power of the finest detail is spread among the blocks.
    Blocks are `gray_levels`, of `SPECTRUM_SIDE`. With too little detail, the answer is None.
    """
    powers, radii = _folded_powers(blocks)
    is_middle = (radii >= 2) & (radii <= 3.5)
    detail = powers[:, is_middle].mean(axis=1)
    votes = detail / (detail + 20)
    if votes.sum() < 4:
        return None
    of_edges = np.log((detail + 1) ** -0.5 @ powers + 1e-3)
    of_all = votes @ np.log(powers + 0.1) / votes.sum()
    shapes = [plane - plane[is_middle].mean() for plane in (of_edges, of_all)]
    # Noise fills every block alike, whereas edges fill a few.
    finest = np.log(np.quantile(powers[:, radii > 4.5].mean(axis=1), [0.25, 0.5, 0.9, 0.99]) + 0.1)
    return np.concatenate([*shapes, finest, [np.log(np.quantile(detail, 0.9) + 0.1)]])


def jpeg_grid_strength(blocks: np.ndarray) -> float:
    """Near 0 for a picture that was never a JPEG, and larger the more its compression removed.

    On a JPEG's own grid, most cosine coefficients are zero. This finds the offset at which they are
    smallest, and compares it with the grid half a block away. Blocks are `gray_levels` with twice a
    JPEG block's side, cut at multiples of it.
    """
    # A drawing's straight edges and flat areas have zero coefficients too.
    repeats = [np.mean(np.diff(blocks, axis=axis) == 0, axis=(1, 2)) for axis in (1, 2)]
    blocks = blocks[np.maximum(*repeats) < 0.4]
    if len(blocks) < 8:
        return 0.0
    windows = np.lib.stride_tricks.sliding_window_view(blocks, (JPEG_SIDE,) * 2, axis=(1, 2))
    cosines = COSINES @ windows[:, :JPEG_SIDE, :JPEG_SIDE] @ COSINES.T
    sizes = np.log(np.abs(cosines) + 0.5).mean(axis=(-2, -1))
    gaps = np.roll(sizes, JPEG_SIDE // 2, axis=(1, 2)) - sizes
    return float(np.max(gaps.mean(axis=0) - 2 * gaps.std(axis=0) / np.sqrt(len(blocks))))


def sparse_palette_size(pixels: np.ndarray) -> int:
    """How many colours [count, channels] in [0, 1] repeat, if few and with gaps. Otherwise 0."""
    palette = np.unique(pixels[: 8 * _LARGEST_PALETTE], axis=0)
    if len(palette) <= _LARGEST_PALETTE:  # which rules out a photograph at little cost
        palette = np.unique(pixels, axis=0)
    if not 1 < len(palette) <= min(_LARGEST_PALETTE, len(pixels) // 3):
        return 0
    distances = np.abs(palette[:, None] - palette).max(axis=2)
    return len(palette) if np.median(np.sort(distances, axis=1)[:, 1]) > 2.5 / 255 else 0
