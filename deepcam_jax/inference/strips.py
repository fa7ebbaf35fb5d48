"""Runs a plan on one plane, with its alpha, a strip of rows at a time."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from deepcam_jax.images import color, dihedral, holes, regions, resize
from deepcam_jax.images.image import GRAY
from deepcam_jax.images.ranges import UNIT
from deepcam_jax.images.resize import KERNEL_RADIUS, along_axis, resize_matrix
from deepcam_jax.inference import small_planes
from deepcam_jax.inference.plan import Plan
from deepcam_jax.inference.tiling import enlarge_in_tiles, tile_shape
from deepcam_jax.model import preprocessing
from deepcam_jax.model.context import middle_and_others, with_neighbours
from deepcam_jax.model.local import Residual
from deepcam_jax.model.measured.steps import KeepLight
from deepcam_jax.model.parameters import Model

Strips = Iterator[tuple[slice, np.ndarray]]
STRIP_PIXELS = 2**21  # of the input, up to x2. A tall strip repeats fewer rows for context.
_BATCH_PIXELS = 2**21
_SYSTEM_MARGIN = 16  # no less than the reach of any baseline


class Window(NamedTuple):
    """Rows of a plane, in the middle of those of any neighbours that the model sees."""

    planes: Sequence[np.ndarray]  # each is [batch, rows, width, channels]
    top: int  # the first of those rows


class _Rows(NamedTuple):
    """The rows of the input behind some rows of the output."""

    top: int
    bottom: int
    early: int  # those above `top` that the network enlarges too, so that its blocks lie as ever
    context: range  # all that the network is given, which may pass the edges
    needed: slice  # all that the steps look at


def _margin(plan: Plan) -> int:
    """The pixels of context that the network is given on each side."""
    sizes = plan.model.architecture
    radius = max(sizes.receptive_field // 2, KERNEL_RADIUS) * sizes.fold
    return radius if isinstance(plan.network, Model) else _SYSTEM_MARGIN


def _enlarged(plan: Plan, padded: np.ndarray, spare: np.ndarray | None) -> np.ndarray:
    """The network's output for what lies within the margin of [height, width, channels]."""
    network, margin = plan.network, _margin(plan)

    def once(image: np.ndarray, spare: np.ndarray | None = None) -> np.ndarray:
        if isinstance(network, Model):
            return enlarge_in_tiles(network, image, margin, spare)
        within = slice(margin * network.scale, -margin * network.scale)
        return network.upscale(image[..., 0].astype(np.float32))[within, within, None]

    if not plan.options.ensemble:
        return once(padded, spare)
    # A model that learned a lopsided blur would undo the wrong one in a turned picture.
    symmetries = (*plan.model.provenance[-1:], {})[0].get("symmetries", dihedral.ALL)
    outputs = (dihedral.turned_back(once(dihedral.turned(padded, k)), k) for k in symmetries)
    return functools.reduce(np.add, outputs) / len(symmetries)


def _bounded(output: np.ndarray, inputs: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`output`, clipped to the 3x3 inputs round each of its pixels, which lie in `rows`."""
    padded, bounds = np.pad(inputs, [(1, 1), (1, 1), (0, 0)], "edge"), []
    columns = resize.nearest_indices(inputs.shape[1], output.shape[1])
    for extreme in (np.minimum, np.maximum):
        down = extreme(extreme(padded[:-2], padded[1:-1]), padded[2:])
        bounds.append(extreme(extreme(down[:, :-2], down[:, 1:-1]), down[:, 2:])[:, columns][rows])
    return np.clip(output, *bounds)


def _bleeding(plan: Plan) -> int:
    """How far visible colours must spread under a zero alpha."""
    return (_margin(plan) + plan.model.architecture.fold - 1 + KERNEL_RADIUS) * plan.hides_colors


def _with_halo(plan: Plan, rows: slice) -> slice:
    """Some rows of the output, and those whose residual is averaged to keep their light."""
    halo = Residual.reach if plan.model.architecture.one_sided else 0
    return regions.wider(rows, halo, plan.size[0])


def _rows_behind(plan: Plan, rows: slice) -> _Rows:
    (height, width), sizes, margin = plan.picture.image.size, plan.model.architecture, _margin(plan)
    if plan.size != (height * sizes.scale, width * sizes.scale):
        taps = resize_matrix(height * sizes.scale, plan.size[0])[rows].indices
        top, bottom = int(taps.min()) // sizes.scale, int(taps.max()) // sizes.scale + 1
    else:
        top, bottom = rows.start // sizes.scale, -(-rows.stop // sizes.scale)
    early = top % sizes.period
    start, stop = top - early - margin, bottom + -bottom % sizes.fold + margin
    extra = _bleeding(plan) + sum(step.reach for step in plan.steps if step != Residual())
    highest = min(start, 2 * height - stop)  # the mirror at the bottom may reach further up
    needed = slice(max(highest - extra, 0), min(stop + extra, height))
    return _Rows(top, bottom, early, range(start, stop), needed)


def batch_size(plan: Plan) -> int:
    """How many planes go through together. Small ones do, or margins would take all the time."""
    image, margins = plan.picture.image, 2 * _margin(plan)
    is_plain = plan.restores_in_place and not (image.has_alpha or plan.options.ensemble)
    if not (plan.model.architecture.one_sided and is_plain and max(image.size) <= margins * 2):
        return 1
    return max(
        _BATCH_PIXELS // math.prod(side + margins for side in image.size) // len(image.roles), 1
    )


def reach(plan: Plan) -> int:
    """About how many pixels away an output looks."""
    return _margin(plan) + sum(step.reach for step in plan.steps)


def needed_rows(plan: Plan, rows: slice) -> slice:
    """Those of the input that some rows of the output depend on."""
    return _rows_behind(plan, _with_halo(plan, rows)).needed


def _bypass(plan: Plan, rows: slice, images: np.ndarray) -> np.ndarray:
    """Some rows of the output by interpolation, from the `needed` rows of a batch of images."""
    (height, width), (top, bottom, *_, needed) = plan.picture.image.size, _rows_behind(plan, rows)
    if plan.size == (height, width):
        return images[:, top - needed.start : bottom - needed.start]
    across = along_axis(resize_matrix(width, plan.size[1]), images, 2)
    return along_axis(resize_matrix(height, plan.size[0])[rows, needed], across, 1)


def _network(plan: Plan, rows: slice, spare: np.ndarray, images: np.ndarray) -> np.ndarray:
    """The same rows by the network, which is given a mirrored margin."""
    (height, width), sizes, margin = plan.picture.image.size, plan.model.architecture, _margin(plan)
    (top, bottom, early, context, needed), scale = _rows_behind(plan, rows), sizes.scale
    if sizes.one_sided:  # it ignores an offset, which float32 would round by
        images = images.copy()
        images[..., 0] -= np.median(images[:, ::16, ::16, 0], axis=(1, 2), keepdims=True)
    beyond = max(-context.start, 0), max(context.stop - height, 0)
    sides = beyond, (margin, -width % sizes.fold + margin), (0, 0)
    given = slice(start := max(context.start, 0) - needed.start, start + len(context))
    is_batch = len(images) > 1 and batch_size(plan) > 1
    if is_batch and (side := small_planes.torus_side(sizes, height, width)):
        return small_planes.on_torus(plan.model, images, side).astype(images.dtype)
    if is_batch:
        padded = np.pad(images, [(0, 0), *sides], "symmetric")[:, given]
        run = functools.partial(_enlarged, plan, spare=None)
        whole = small_planes.as_mosaic(run, padded, margin, sizes.period)
    else:
        each = (np.pad(image, sides, "symmetric")[given] for image in images)
        outputs = [_enlarged(plan, x, spare if len(images) == 1 else None) for x in each]
        whole = np.stack(outputs) if outputs[1:] else outputs[0][None]
    whole = whole[:, early * scale :][:, : (bottom - top) * scale, : width * scale]
    if plan.size != (height * scale, width * scale):
        shrinking = resize_matrix(height * scale, plan.size[0])[rows]
        down = along_axis(shrinking[:, top * scale : bottom * scale], whole, 1)
        whole = along_axis(resize_matrix(width * scale, plan.size[1]), down, 2)
    return whole.astype(images.dtype, copy=False)


def _as_floats(window: Window, plan: Plan, rows: slice) -> list[np.ndarray]:
    """Some rows of each plane. A range may be a sliver of its values, which float32 would lose."""
    dtype, has_range = plan.picture.image.dtype, plan.normalization.inputs != UNIT
    is_wide = dtype.itemsize > 2 and (has_range or (plan.model.scale == 1 and dtype != "f"))
    working = np.float64 if plan.value_range != UNIT or is_wide else np.float32
    held = slice(rows.start - window.top, rows.stop - window.top)
    return [color.to_float(pixels[:, held], working) for pixels in window.planes]


def _strip(window: Window, plan: Plan, rows: slice, spare: np.ndarray) -> np.ndarray:
    """Some rows of the output, as floats with a leading batch axis. The steps are fitted."""
    model, image, needed = plan.model, plan.picture.image, _rows_behind(plan, rows).needed
    own_rows = resize.nearest_indices(image.size[0], plan.size[0])[rows] - needed.start
    network = functools.partial(_network, plan, rows, spare)
    bypass = functools.partial(_bypass, plan, rows)
    values, others = middle_and_others(_as_floats(window, plan, needed))
    colors, alpha = np.split(values, [len(image.data_roles)], axis=3)
    colors = np.ascontiguousarray(colors)  # or they would round differently beside an alpha
    if bleeding := _bleeding(plan):
        black = plan.normalization.inputs.from_unit(np.zeros_like(colors[0, 0, 0]))
        colors = holes.bleed(colors[0] - black, alpha[0, ..., 0], bleeding)[None] + black
    steps = with_neighbours(plan.steps, [other[..., : colors.shape[3]] for other in others])
    result = preprocessing.run_steps(steps, colors, network, bypass)
    if (strength := plan.options.strength) != 1:
        before = plan.normalization.passed_on(bypass(values[..., : colors.shape[3]]))
        result = before * (1 - strength) + result * strength
    if plan.choice and plan.choice.is_bounded:
        result = _bounded(result[0], colors[0], own_rows)[None]
    if not alpha.size:
        return result
    (result,), (alpha,) = result, alpha
    takes_gray = not model.has_own_range and model.step(preprocessing.ChannelsApart) and not others
    if np.ptp(alpha) == 0:
        new_alpha = np.broadcast_to(alpha[0, 0], (*result.shape[:2], 1))
    elif model.scale > 1 and takes_gray:
        as_gray = preprocessing.for_channels(model.steps, GRAY)
        (new_alpha,) = preprocessing.run_steps(as_gray, alpha[None], network, bypass)
    else:
        (new_alpha,) = bypass(alpha[None])
    return np.dstack([result, _bounded(new_alpha, alpha, own_rows)])[None]  # ringing makes specks


def _each_strip(window: Window, plan: Plan, wanted: slice, spare: np.ndarray) -> Strips:
    sizes, (height, width) = plan.model.architecture, plan.picture.image.size
    tile_rows = tile_shape()[0] * sizes.fold  # an accelerator pads a strip to whole tiles
    strip_pixels = STRIP_PIXELS * 2 // max(sizes.scale, 2)
    behind = (wanted.stop - wanted.start) * height / plan.size[0]
    count = math.ceil(behind * width / strip_pixels)  # of equal strips, which repeat few rows
    stride = math.ceil(behind / count / tile_rows) * tile_rows * plan.size[0] // height
    for top in range(wanted.start, wanted.stop, stride):
        rows = slice(top, min(top + stride, wanted.stop))
        wider = _with_halo(plan, rows)
        values = _strip(window, plan, wider, spare[top - wanted.start :][: rows.stop - top])
        yield rows, values[:, top - wider.start : rows.stop - wider.start]


@dataclasses.dataclass(frozen=True)
class _LightMeter(KeepLight):
    """Notes the light that each strip has lost, and changes nothing."""

    sums: list[np.ndarray]

    def undo(
        self, outputs: np.ndarray, inputs: np.ndarray, bypass: preprocessing.Map
    ) -> np.ndarray:
        self.sums.append(self.lost(outputs, bypass(inputs)) * outputs.shape[1])
        return outputs


def strips(window: Window, plan: Plan, rows: slice, spare: np.ndarray) -> Strips:
    """Runs of some rows of the output, and their values as floats. The steps are fitted.

    `spare` is where those rows will be stored. The network may write there, to save a copy.
    """
    if plan.steps[-1:] != (KeepLight(),):
        return _each_strip(window, plan, rows, spare)
    # The mean correction needs the whole block, so the strips are buffered.
    steps, meter = plan.steps[:-1], _LightMeter([])
    done = list(_each_strip(window, plan._replace(steps=(*steps, meter)), rows, spare))
    pixel, lost = np.zeros((1, 1, 1, len(plan.picture.image.data_roles))), sum(meter.sums)
    kept, none = (
        preprocessing.run_steps(steps, pixel, lambda _, x=x: x, np.asarray)  # type: ignore[misc]
        for x in (lost / (rows.stop - rows.start), lost * 0)
    )
    for _, strip in done:
        strip[..., : pixel.shape[3]] += kept - none
    return iter(done)
