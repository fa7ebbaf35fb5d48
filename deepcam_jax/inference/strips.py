"""Runs a plan on one plane, with its alpha, a strip of rows at a time."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence

import numpy as np

from deepcam_jax.errors import InputError
from deepcam_jax.images import color, resize, transparency, turns
from deepcam_jax.images.image import GRAY
from deepcam_jax.images.ranges import UNIT
from deepcam_jax.images.resize import KERNEL_RADIUS, along_axis, resize_matrix
from deepcam_jax.inference.plan import Plan
from deepcam_jax.inference.tiling import enlarge_in_tiles, tile_shape
from deepcam_jax.model import preprocessing
from deepcam_jax.model.context import among, middle_and_others
from deepcam_jax.model.levels import Levels
from deepcam_jax.model.parameters import Model

Strips = Iterator[tuple[slice, np.ndarray]]
Window = Sequence[np.ndarray]  # a plane, in the middle of any neighbours that the model sees
_STRIP_PIXELS = 2_000_000  # of the input, up to x2. A tall strip repeats fewer rows for context.
_SYSTEM_MARGIN = 16  # no less than the reach of any baseline


def _margin(plan: Plan) -> int:
    """The pixels of context that the network is given on each side."""
    sizes = plan.model.architecture
    own = max(sizes.receptive_field // 2, KERNEL_RADIUS) * sizes.fold
    return own if isinstance(plan.network, Model) else _SYSTEM_MARGIN


def _enlarged(plan: Plan, padded: np.ndarray) -> np.ndarray:
    """The network's output for what lies within the margin of [height, width, channels]."""
    network, margin = plan.network, _margin(plan)

    def once(image: np.ndarray) -> np.ndarray:
        if isinstance(network, Model):
            return enlarge_in_tiles(network, image, margin)
        within = slice(margin * network.scale, -margin * network.scale)
        return network.upscale(image[..., 0].astype(np.float32))[within, within, None]

    if not plan.options.ensemble:
        return once(padded)
    # A model that learned a lopsided blur would undo the wrong one in a turned picture.
    symmetries = (*plan.model.provenance[-1:], {})[0].get("symmetries", turns.ALL)
    outputs = (turns.turned_back(once(turns.turned(padded, k)), k) for k in symmetries)
    return functools.reduce(np.add, outputs) / len(symmetries)


def _bounded(output: np.ndarray, inputs: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`output`, clipped to the 3x3 inputs round each of its pixels, which lie in `rows`."""
    padded, bounds = np.pad(inputs, [(1, 1), (1, 1), (0, 0)], "edge"), []
    columns = resize.nearest_indices(inputs.shape[1], output.shape[1])
    for extreme in (np.minimum, np.maximum):
        down = extreme(extreme(padded[:-2], padded[1:-1]), padded[2:])
        bounds.append(extreme(extreme(down[:, :-2], down[:, 1:-1]), down[:, 2:])[:, columns][rows])
    return np.clip(output, *bounds)


def _strip(window: Window, plan: Plan, rows: slice) -> np.ndarray:
    """Some rows of the output, as [rows, width, channels] in floats. The steps are fitted."""
    plane = window[len(window) // 2]
    (height, width), size, model, margin = plane.shape[:2], plan.size, plan.model, _margin(plan)
    scale, fold = model.scale, model.architecture.fold
    if is_resized := size != (height * scale, width * scale):
        shrinking = resize_matrix(height * scale, size[0])[rows]
        top, bottom = shrinking.indices.min() // scale, shrinking.indices.max() // scale + 1
    else:
        top, bottom = rows.start // scale, -(-rows.stop // scale)
    early = top % model.architecture.period  # blocks must begin where they do in the whole
    above, below = early + margin, -bottom % fold + margin
    bleeding = (margin + fold - 1 + KERNEL_RADIUS) * plan.hides_colors
    extra = bleeding + sum(step.reach for step in plan.steps)
    first, last = max(top - above - extra, 0), min(bottom + below + extra, height)
    context = resize.mirror(np.arange(top - above, bottom + below), height) - first
    own_rows = resize.nearest_indices(height, size[0])[rows] - first

    def bypass(images: np.ndarray) -> np.ndarray:
        if size == (height, width):
            return images[:, top - first : bottom - first]
        across = along_axis(resize_matrix(width, size[1]), images, 2)
        return along_axis(resize_matrix(height, size[0])[rows, first:last], across, 1)

    def network(images: np.ndarray) -> np.ndarray:
        sides = (0, 0), (margin, -width % fold + margin), (0, 0)
        outputs = [_enlarged(plan, np.pad(one[context], sides, "symmetric")) for one in images]
        whole = (np.stack(outputs) if outputs[1:] else outputs[0][None])[:, early * scale :]
        whole = whole[:, : (bottom - top) * scale, : width * scale]
        if is_resized:
            down = along_axis(shrinking[:, top * scale : bottom * scale], whole, 1)
            whole = along_axis(resize_matrix(width * scale, size[1]), down, 2)
        return whole.astype(images.dtype, copy=False)

    # A range may be a sliver of its values, which float32 would lose.
    own_range = plan.normalization.inputs
    is_wide = plane.itemsize > 2 and (own_range != UNIT or (scale == 1 and plane.dtype != "f"))
    is_fine = plan.value_range != UNIT or is_wide
    floats = [color.to_float(one[first:last], "d" if is_fine else "f") for one in window]
    values, others = middle_and_others(floats)
    colors, alpha = np.split(values, [len(plan.picture.image.data_roles)], axis=2)
    if bleeding:
        black = own_range.from_unit(np.zeros_like(colors[0, 0]))
        colors = transparency.bleed(colors - black, alpha[..., 0], bleeding) + black
    steps = among(plan.steps, [one[None, ..., : colors.shape[2]] for one in others])
    (result,) = preprocessing.through(steps, colors[None], network, bypass)
    if plan.choice and plan.choice.is_bounded:
        result = _bounded(result, colors, own_rows)
    if not alpha.size:
        return result
    takes_gray = model.levels == Levels() and model.step(preprocessing.ChannelsApart) and not others
    if np.ptp(alpha) == 0:
        new_alpha = np.broadcast_to(alpha[0, 0], (*result.shape[:2], 1))
    elif scale > 1 and takes_gray:
        as_gray = preprocessing.for_channels(model.steps, GRAY)
        (new_alpha,) = preprocessing.through(as_gray, alpha[None], network, bypass)
    else:
        (new_alpha,) = bypass(alpha[None])
    return np.dstack([result, _bounded(new_alpha, alpha, own_rows)])  # ringing shows as specks


def _each_strip(window: Window, plan: Plan) -> Strips:
    sizes, height, plane = plan.model.architecture, plan.size[0], window[0]
    tile_rows = tile_shape()[0] * sizes.fold  # an accelerator pads a strip to whole tiles
    strip_pixels = _STRIP_PIXELS * 2 // max(sizes.scale, 2)
    strip_rows = max(strip_pixels // plane.shape[1] // tile_rows, 1) * tile_rows
    stride = strip_rows * height // len(plane)
    for top in range(0, height, stride):
        strip = _strip(window, plan, rows := slice(top, min(top + stride, height)))
        if not np.isfinite([strip.min(), strip.max()]).all():
            raise InputError("the output is not finite; check the image's range and the model")
        yield rows, strip


@dataclasses.dataclass(frozen=True)
class _LightMeter(preprocessing.KeepLight):
    """Notes the light that each strip has lost, and changes nothing."""

    sums: list[np.ndarray]

    def undo(
        self, outputs: np.ndarray, inputs: np.ndarray, bypass: preprocessing.Map
    ) -> np.ndarray:
        self.sums.append(self.lost(outputs, bypass(inputs)) * outputs.shape[1])
        return outputs


def strips(window: Window, plan: Plan) -> Strips:
    """Runs of the output's rows, and their values as floats. The steps are fitted."""
    if plan.steps[-1:] != (preprocessing.KeepLight(),):
        return _each_strip(window, plan)
    # The light is that of the whole plane, so the strips wait until the last is done.
    steps, meter = plan.steps[:-1], _LightMeter([])
    done = list(_each_strip(window, plan._replace(steps=(*steps, meter))))
    pixel, lost = np.zeros((1, 1, 1, len(plan.picture.image.data_roles))), sum(meter.sums)
    kept, none = (
        preprocessing.through(steps, pixel, lambda _, x=x: x, np.asarray)  # type: ignore[misc]
        for x in (lost / plan.size[0], lost * 0)
    )
    for _, strip in done:
        strip[..., : pixel.shape[3]] += (kept - none)[0]
    return iter(done)
