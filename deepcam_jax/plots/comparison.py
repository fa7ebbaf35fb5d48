"""A picture with and without DeepCAM, zoomed in where the picture has the most detail."""

import jax
import numpy as np
import scipy.ndimage
from PIL import Image, ImageDraw, ImageFont

from deepcam_jax.data.pool import Pool
from deepcam_jax.data.tiles import Sampler, Tiles
from deepcam_jax.evaluation.risk import middle_of
from deepcam_jax.formats.picture import Picture
from deepcam_jax.images import color, holes, regions
from deepcam_jax.images.image import Role
from deepcam_jax.images.ranges import UNIT, extremes, range_of
from deepcam_jax.images.resize import KERNEL_RADIUS, along_axis, resize_matrix
from deepcam_jax.inference.plan import Plan
from deepcam_jax.model.forward import predict_tiles, shuffle
from deepcam_jax.model.parameters import Model
from deepcam_jax.model.shipped import MICROSCOPE, load

_DETAIL_SIDE, _ZOOM = 160, 3  # output pixels, and how large each is drawn
_CAPTION_HEIGHT, _GAP, _LEAST_WIDTH = 30, 8, 90


def _on_gray(values: np.ndarray) -> np.ndarray:
    """RGB, from gray or RGB; or from RGBA, as it shows over a gray ground."""
    values = np.atleast_3d(values)
    alpha = values[..., 3:] if values.shape[2] == 4 else 1
    return (values[..., :3] * alpha + 0.6 * (1 - alpha)) * np.ones(3, np.float32)


def _busiest_corner(pixels: np.ndarray, side: int) -> np.ndarray:
    """Where a window of `side` pixels holds the most edges. Large pictures are sampled."""
    stride = max(side // 8, 1) if max(pixels.shape) > 1024 else 1

    def sampled(down: int, across: int) -> np.ndarray:
        rows = np.minimum(np.arange(0, pixels.shape[0], stride) + down, pixels.shape[0] - 1)
        columns = np.minimum(np.arange(0, pixels.shape[1], stride) + across, pixels.shape[1] - 1)
        return color.luma(_on_gray(color.to_float(pixels[np.ix_(rows, columns)])))

    edges = np.abs(sampled(1, 0) - sampled(0, 0)) + np.abs(sampled(0, 1) - sampled(0, 0))
    density = scipy.ndimage.uniform_filter(edges, max(side // stride, 1), mode="constant")
    return np.array(np.unravel_index(density.argmax(), density.shape)) * stride - side // 2


def _bicubic_detail(pixels: np.ndarray, size: tuple[int, ...], window: list[slice]) -> np.ndarray:
    matrices = [resize_matrix(pixels.shape[axis], size[axis])[window[axis]] for axis in (0, 1)]
    rows, columns = (slice(matrix.indices.min(), matrix.indices.max() + 1) for matrix in matrices)
    values = color.to_float(pixels[rows, columns]).copy()
    if values.shape[2:] == (4,):
        values[..., :-1] = holes.bleed(values[..., :-1], values[..., -1], 2 * KERNEL_RADIUS)
    return along_axis(matrices[1][:, columns], along_axis(matrices[0][:, rows], values, 0), 1)


def beside_bicubic(
    original: np.ndarray, enlarged: np.ndarray, truth: np.ndarray | None = None
) -> np.ndarray:
    """An 8-bit RGB picture of the same detail from each, with captions."""
    size = enlarged.shape[:2]
    factors = np.divide(size, original.shape[:2])
    corner = _busiest_corner(original, max(int(_DETAIL_SIDE / factors.max()), 1)) * factors
    starts = np.clip(corner.astype(int), 0, np.maximum(np.subtract(size, _DETAIL_SIDE), 0))
    window = [slice(start, start + _DETAIL_SIDE) for start in starts]
    before = "bicubic" if size != original.shape[:2] else "input"
    details = {before: _bicubic_detail(original, size, window)}
    details["DeepCAM"] = color.to_float(enlarged[window[0], window[1]])
    if truth is not None:
        details["true image"] = color.to_float(truth[window[0], window[1]])
    return _sheet(
        {caption: _on_gray(pixels.clip(0, 1)) for caption, pixels in details.items()}, _ZOOM
    )


def compared(plan: Plan, result: Picture) -> Picture:
    """`beside_bicubic` for any picture: of a stack the middle slice, and of bands the first."""
    ends, shown = plan.model.levels[:2], list[np.ndarray]()
    for index, picture in enumerate((plan.picture, result)):
        image, pixels = picture.image, picture.filled_plane(picture.image.plane_count // 2)
        colors, are_bands = pixels[..., : len(image.data_roles)], Role.BAND in image.roles
        if ends == (UNIT, UNIT) and not index:
            ends = (range_of([extremes(colors)], image.dtype, image.roles),) * 2
        if ends[index] != UNIT or are_bands:
            pixels = ends[index].to_unit(color.to_float(colors))[..., : 1 if are_bands else 3]
        shown.append(pixels[..., [0, 0, 0, 1]] if pixels.shape[2] == 2 else pixels)
    return Picture.of(beside_bicubic(*shown))


def _sheet(panels: dict[str, np.ndarray], zoom: int) -> np.ndarray:
    """RGB panels of one size, side by side under their captions."""
    height, width = (side * zoom for side in next(iter(panels.values())).shape[:2])
    pitch = max(width, _LEAST_WIDTH) + _GAP
    sheet = Image.new("RGB", (len(panels) * pitch - _GAP, height + _CAPTION_HEIGHT), "white")
    font = ImageFont.load_default(18)
    for index, (caption, values) in enumerate(panels.items()):
        zoomed = color.from_float(values, np.uint8).repeat(zoom, 0).repeat(zoom, 1)
        sheet.paste(Image.fromarray(zoomed), (index * pitch, _CAPTION_HEIGHT))
        ImageDraw.Draw(sheet).text((index * pitch + 2, 4), caption, "black", font)
    return np.asarray(sheet)


def before_and_after(model: Model, held_out: Sampler) -> np.ndarray:
    """Up to three busy held-out tiles as they came, as restored, and as they should be.

    Each row is stretched to its truth's contrast. Of several bands, the first is shown.
    """
    sizes = model.architecture
    plain = held_out.changed(flips=False, keep_flat=False, max_contrast=1, min_contrast=1)
    side = min(_DETAIL_SIDE, max(min(piece.target.shape[:2]) for piece in held_out.pool.pieces))
    rows = np.clip(held_out.pool.areas.sum() // (3 * side**2), 1, 3)
    tiles = plain.draw(12, side // sizes.block, sizes.training_field, "picture")
    chosen = np.argsort(tiles.targets.std(axis=(0, 2, 3)))[[-1, -4, -7][:rows]]
    inputs = tiles.inputs[:, chosen]
    restored = np.asarray(jax.jit(predict_tiles)(model.parameters, inputs))
    before = shuffle(Tiles(inputs, restored).seen_by(1).inputs[: sizes.image_width], sizes.channels)
    columns = {
        "input": before.repeat(sizes.scale, 1).repeat(sizes.scale, 2),
        "DeepCAM": shuffle(restored, sizes.output_channels),
        "true image": shuffle(tiles.targets[:, chosen], sizes.output_channels),
    }
    shown = {key: x if x.shape[3] == 3 else x[..., :1].repeat(3, 3) for key, x in columns.items()}
    low, high = np.percentile(shown["true image"], [0.1, 99.9], axis=(1, 2, 3), keepdims=True)
    middle, width = (low + high) / 2, np.maximum(high - low, 0.25)
    return _sheet({key: np.vstack((x - middle) / width + 0.5) for key, x in shown.items()}, 2)


def before_and_removed(model: Model, held_out: Pool) -> np.ndarray:
    """The centre of the busiest held-out piece, as it came, by each model, and what it lost."""
    window = max(held_out.pieces, key=lambda piece: piece.target.std()).window
    centre = regions.central(window.shape[1:], 384)
    before = window[len(window) // 2][centre]
    shipped, after = (middle_of(denoiser, window)[centre] for denoiser in (load(MICROSCOPE), model))
    low, high = np.percentile(after, [0.1, 99.9])
    shown = {"input": before - low, "shipped": shipped - low, "learned": after - low}
    shown["removed"] = before - after + (high - low) / 2
    zoom = max(3 * _DETAIL_SIDE // max(before.shape), 1)
    return _sheet({key: _on_gray(x / ((high - low) or 1)) for key, x in shown.items()}, zoom)
