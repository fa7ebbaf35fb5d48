"""Scores a model against true images, under a named protocol."""

import collections
import logging
import math
import os
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from deepcam_jax.data import datasets, matching, survey, tiles
from deepcam_jax.data.datasets import Images
from deepcam_jax.data.planes import Plane, Reading, in_parts, named_planes, read_windows
from deepcam_jax.errors import InputError, unknown
from deepcam_jax.evaluation.blur import blurs_named
from deepcam_jax.formats.picture import Picture
from deepcam_jax.images import color, metrics
from deepcam_jax.images.image import GRAY, RGB, Image, Role, Roles
from deepcam_jax.images.ranges import UNIT, Range, extremes, given_range, range_of
from deepcam_jax.images.resize import crop_to_multiple, shrink
from deepcam_jax.images.slices import slice_axes
from deepcam_jax.inference import choice, plan, upscaling
from deepcam_jax.inference.plan import InferenceOptions, ModelLike, Upscaler
from deepcam_jax.model.context import Context
from deepcam_jax.model.parameters import Model
from deepcam_jax.model.preprocessing import ChannelsApart, Luma
from deepcam_jax.model.shipped import (
    AUTO,
    MICROSCOPE,
    benchmark_name,
    load,
    shipped_names,
)

_LOG = logging.getLogger(__name__)
PROTOCOLS = ("standard", "paper", "rgb8")
_PAPER_BORDER = 12
_Kind = tuple[str, Roles]


def _as_8_bit(pixels: np.ndarray) -> np.ndarray:
    return color.from_float(color.to_float(np.atleast_3d(pixels), np.float64), np.uint8)


def low_resolution(truth: np.ndarray, scale: int, protocol: str) -> np.ndarray:
    """The input that a protocol makes from a true image."""
    truth = crop_to_multiple(truth, scale)
    if protocol == "rgb8":
        small = shrink(color.to_float(_as_8_bit(truth), np.float64), scale)
        return color.from_float(small, np.uint8)
    return shrink(color.stored_luma(truth), scale)


def _partners(
    inputs: Images, names: Collection[str], scale: int, reading: Reading
) -> dict[str, Plane]:
    """Each name's input. DIV2K and BasicSR keep those of each scale in a subfolder."""
    if isinstance(inputs, str | os.PathLike):
        folders = [datasets.locate(inputs) / name for name in (f"X{scale}", f"LRbicx{scale}", "")]
        inputs = next(folder for folder in folders if folder.exists())
    planes = {plane.name: plane for plane in named_planes(inputs, reading)}
    return {
        name: planes[partner]
        for name, partner in matching.match_names(names, planes, scale).items()
    }


class _Case(NamedTuple):
    """One image to score."""

    name: str
    truth: Image
    given: Picture | None  # its input, unless that is to be made from it
    window: np.ndarray | None  # that input among its neighbours
    value_range: Range
    options: InferenceOptions
    chosen: dict[str, str | None]  # where `run` notes any choice of model

    def run(self, pixels: np.ndarray) -> np.ndarray:
        """The output for pixels like those of the input."""
        roles = (self.given.image if self.given else self.truth).roles
        image = Image(pixels, "YXS"[: pixels.ndim], roles if pixels.shape[2:] > (1,) else GRAY)
        image = image if self.window is None else Image(self.window, "ZYXS", image.roles)
        picture = Picture(image, is_lossy=bool(self.given and self.given.is_lossy))
        planned = plan.make_plan(picture, self.options, self.name)
        self.chosen[self.name] = planned.choice.name if planned.choice else None
        output = upscaling.run_middle(planned)
        output = output / color.white_of(planned.units) if planned.type_note else output
        return output[..., 0] if pixels.ndim == 2 and output.shape[2] == 1 else output


def _on_8_bit_luma(case: _Case, scale: int, protocol: str) -> tuple[np.ndarray, ...]:
    """The protocols of super-resolution: the output, and then the two planes to compare."""
    truth, is_rgb8 = case.truth.pixels, protocol == "rgb8"
    if case.given is None:
        small = low_resolution(truth, scale, protocol)
    else:
        pixels = case.given.pixels
        small = _as_8_bit(pixels) if is_rgb8 else color.luma(color.to_float(pixels))
    output = case.run(small)
    if is_rgb8:
        true, ours = (color.to_float(x, np.float64) for x in (_as_8_bit(truth), output))
        return output, color.luma(true), color.luma(ours)
    output = color.from_float(output, np.uint8)
    return output, color.stored_luma(truth), color.to_float(output, np.float64)


def _as_they_are(case: _Case, scale: int, noise: float) -> tuple[np.ndarray, ...]:
    """For every other model and range: the output, and then the truth and it in [0, 1]."""
    name, truth, value_range = case.name, case.truth.pixels, case.value_range
    if case.given:
        inputs = case.given.pixels
    else:
        inputs = shrink(color.to_float(crop_to_multiple(truth, scale)), scale)
    if noise:
        unit = value_range.to_unit(color.to_float(inputs))
        draws = tiles.named_rng(0, "evaluation", name).standard_normal(unit.shape, np.float32)
        inputs = value_range.from_unit(unit + draws * np.float32(noise / 255))
    output = case.run(inputs)
    if output.dtype.kind == "f" and truth.dtype.kind != "f":
        output = color.from_float(output, truth.dtype)
    true = value_range.to_unit(color.to_float(np.atleast_3d(truth), float))
    ours = value_range.to_unit(color.to_float(np.atleast_3d(output), float))
    if true.shape[2] != ours.shape[2]:
        raise InputError(f"{name} has {true.shape[2]} channels, but its output has {ours.shape[2]}")
    return output, true, ours


def _check_input(name: str, truth: np.ndarray, inputs: np.ndarray, scale: int) -> None:
    if (found := survey.scale_between(truth.shape, inputs.shape)) != scale:
        size = f"1/{scale} of its size" if scale > 1 else "of its size"
        hint = f", which these pairs need to be {found}" if found else ""
        raise InputError(f"the input for {name} is not {size}; check --model and --scale{hint}")
    fault = survey.misalignment(truth[: scale * len(inputs), : scale * inputs.shape[1]], inputs)
    if fault and fault.is_certain:
        _LOG.warning("%s and its input%s %s", name, fault.detail, fault.verdict)


def _with_gain_of(true: np.ndarray, ours: np.ndarray) -> np.ndarray:
    """`ours`, with the gain and the offset in each channel that bring it nearest to `true`."""
    ours, mean = ours - ours.mean(axis=(0, 1)), true.mean(axis=(0, 1))
    energy = np.square(ours).sum(axis=(0, 1))
    return mean + ours * (ours * true).sum(axis=(0, 1)) / np.where(energy > 0, energy, 1)


def _compared(
    case: _Case, model: Model, protocol: str, noise: float, fit_gain: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The output, and then the truth and the output as they are to be scored."""
    name, (truth, _, roles), value_range = case.name, case.truth, case.value_range
    scale, has_levels = model.scale, model.has_own_range
    border = _PAPER_BORDER if protocol == "paper" else scale * (scale > 1)
    if min(crop_to_multiple(truth, scale).shape[:2]) < 2 * border + metrics.SSIM_WINDOW:
        raise InputError(f"{name} is too small to score inside a border of {border} pixels")
    is_enlarger = model.step(Luma) or (scale > 1 and model.step(ChannelsApart) and not has_levels)
    is_on_luma = is_enlarger and Role.BAND not in roles
    if is_on_luma and value_range == UNIT and not (noise or has_levels or model.context):
        output, true, ours = _on_8_bit_luma(case, scale, protocol)
    elif protocol == "rgb8":
        raise InputError("rgb8 is for 8-bit pictures and enlargers; use the standard protocol")
    else:
        output, true, ours = _as_they_are(case, scale, noise)
        true, ours = (color.luma(true), color.luma(ours)) if is_on_luma else (true, ours)
    inside = tuple(slice(border, side - border) for side in ours.shape[:2])
    true, ours = true[inside], ours[inside]
    return output, true, _with_gain_of(true, ours) if fit_gain else ours


def _check_brightness(case: _Case, errors: np.ndarray) -> None:
    if case.given and np.mean(errors) ** 2 > max(0.5 * np.mean(errors**2), 1e-3):
        cause = "its input has a gain or an offset that the model does not know"
        _LOG.warning("%s is scored mostly on brightness: %s; see --fit_gain", case.name, cause)


def _kind(image: Image) -> _Kind:
    """Images of one kind share a range. Gray counts as colour."""
    dtype = "float" if image.dtype.kind == "f" else image.dtype.name
    return dtype, image.roles if Role.BAND in image.roles else RGB


def _ranges(truths: Iterable[Image], ends: Sequence[float] | None) -> dict[_Kind, Range]:
    found = collections.defaultdict(list)
    for image in truths:
        found[_kind(image)].append(extremes(image.pixels))
    ranges = {x: range_of(found[x], *x) if ends is None else given_range(ends, x[0]) for x in found}
    if len(set(ranges.values())) > 1:
        _LOG.warning("the images differ in type or bands, so each kind has a range of its own")
    return ranges


def _candidates(
    model: ModelLike, scale: int | None, protocol: str
) -> tuple[Model, dict[str, InferenceOptions]]:
    """A model with the sizes of what is to be scored, and by name what that is: one, or blurs."""
    if scale == 1 and model in (None, AUTO):
        model = MICROSCOPE
    elif model is None:
        model = AUTO if protocol == "rgb8" else benchmark_name(scale)
    systems: dict[str, Model | Upscaler] = {f"blur-{x.sigma:g}": x for x in blurs_named(model)}
    if isinstance(model, Model | Upscaler):
        systems = {type(model).__name__: model}
    elif not systems:
        name = f"{choice.KINDS[0]}-x{2 if scale is None else scale}" if model == AUTO else model
        if model in (AUTO, benchmark_name(scale)) and name not in shipped_names():
            raise InputError(f"no shipped model is for x{scale}; learn one with `deepcam train`")
        systems = {os.fspath(model): load(name, scale)}
    like = plan.as_model(next(iter(systems.values())))
    if scale not in (None, like.scale):
        raise InputError(f"the model is for x{like.scale}, not x{scale}")
    if model == AUTO:
        return like, {AUTO: InferenceOptions(AUTO, like.scale)}
    return like, {x: InferenceOptions(systems[x], restores=like.scale == 1) for x in systems}


def _check_scorable(model: Model, has_inputs: bool, noise: float) -> None:
    ends, levels = np.array([[0.0], [1.0]]), model.levels
    is_alike = np.allclose(levels.outputs.to_unit(levels.inputs.from_unit(ends)), ends, atol=0.1)
    if not (has_inputs or is_alike):
        raise InputError("this model's inputs are unlike its true images, so give --inputs")
    if model.context and not model.architecture.one_sided and (noise or not has_inputs):
        cause = "a model with context is scored on stacks given as --inputs, with no --noise"
        raise InputError(cause)


def _paired_planes(
    images: Images, inputs: Images | None, model: Model, axes: str | None
) -> list[tuple[Plane, Plane | None]]:
    """Each true plane with any input, in parts that fit in memory."""
    # All are measured before any is scored, and an iterator may give more than memory holds.
    spools = isinstance(images, Iterator) or isinstance(inputs, Iterator)
    reading = Reading(axes, model.bands or model.architecture.output_channels, spools=spools)
    if not (truths := {plane.name: plane for plane in named_planes(images, reading)}):
        raise InputError("there are no images to score")
    reading = reading._replace(channels=model.bands or model.architecture.channels)
    partners = {} if inputs is None else _partners(inputs, truths, model.scale, reading)
    return [part for name in truths for part in in_parts(truths[name], partners.get(name))]


def _window(partner: Plane | None, model: Model, noise: float) -> np.ndarray | None:
    """An input among its neighbours, if the model is to see those."""
    if not (partner and (context := model.step(Context))) or noise:
        return None
    is_lone = model.architecture.one_sided and not slice_axes(partner.load().image)
    return None if is_lone else np.stack(next(read_windows([partner], context)))


def evaluate(
    model: ModelLike,
    images: Images,
    *,
    protocol: str = "standard",
    scale: int | None = None,
    inputs: Images | None = None,
    noise: float = 0,
    value_range: Sequence[float] | None = None,
    ensemble: bool = False,
    on_output: Callable[[str, np.ndarray], object] | None = None,
    axes: str | None = None,
    fit_gain: bool = False,
) -> dict[str, Any]:
    """Runs a model on the input of each true image, and measures PSNR and SSIM.

    An enlarger is scored on luma. A model of scale 1, or of colour that has its own range, is
    scored on every channel.

    Args:
        model: a model, a baseline, anything that `load` takes, "auto" for what `upscale` or at
            scale 1 `restore` would choose, "blur-SIGMA", or "blur" for the best of those on these
            images. None means "auto" under "rgb8" and at scale 1, and else "best-x2".
        images: the true images: a folder, a data set's name, arrays, or a mapping of arrays.
        protocol: "standard", "paper" or "rgb8"; the page Scoring says what each does.
        scale: for "bicubic" and for the default model. Any other model must agree with it.
        inputs: the inputs, matched by name. Without them, the true images are shrunk.
        noise: the deviation of Gaussian noise to add to the inputs, in 255ths of the range.
        value_range: the (black, white) that PSNR is relative to. By default it is measured.
        ensemble: average the eight flips and turns.
        on_output: is given each name and its output.
        axes: those of each image, where the files or the arrays do not say.
        fit_gain: fit the gain and the offset of each output to its true image before scoring.

    Returns:
        A dict. Under "images" each name has its "psnr" and "ssim", as has "mean". It also has the
        "protocol", the "scale", the name of the "model", and the "range" as [black, white] for each
        band and type of image. For "auto", "chosen" gives each name's model.
    """
    if protocol not in PROTOCOLS:
        raise unknown("protocol", protocol, PROTOCOLS)
    if not 0 <= noise < math.inf:
        raise InputError(f"noise must be zero or more, not {noise}")
    like, candidates = _candidates(model, scale, protocol)
    _check_scorable(like, inputs is not None, noise)
    pairs = _paired_planes(images, inputs, like, axes)
    ranges = _ranges((truth.read().image for truth, _ in pairs), value_range)
    chosen: dict[str, str | None] = {}

    def outcomes(candidate: str) -> Iterator[tuple[_Case, np.ndarray, np.ndarray, np.ndarray]]:
        options = plan.checked(candidates[candidate]._replace(ensemble=ensemble))
        for plane, partner in pairs:
            truth, given = plane.read().image, partner.read() if partner else None
            if given and plane.name not in chosen:
                _check_input(plane.name, truth.pixels, given.pixels, like.scale)
            window = _window(partner, like, noise)
            case = _Case(plane.name, truth, given, window, ranges[_kind(truth)], options, chosen)
            yield case, *_compared(case, like, protocol, noise, fit_gain)

    def total_psnr(candidate: str) -> float:
        return sum(metrics.psnr(true, ours) for *_, true, ours in outcomes(candidate))

    best = max(candidates, key=total_psnr) if len(candidates) > 1 else next(iter(candidates))
    scores = {}
    for case, output, true, ours in outcomes(best):
        _check_brightness(case, true - ours)
        scores[case.name] = {"psnr": metrics.psnr(true, ours), "ssim": metrics.ssim(true, ours)}
        if on_output:
            on_output(case.name, output)
    mean = {key: float(np.mean([x[key] for x in scores.values()])) for key in ("psnr", "ssim")}
    stored = [ends for (dtype, _), span in ranges.items() for ends in span.stored_as(dtype)]
    facts = {"protocol": protocol, "scale": like.scale, "range": stored}
    facts |= {"fit_gain": True} if fit_gain else {}
    facts |= {"chosen": chosen} if best == AUTO else {}
    return {"images": scores, "mean": mean, **facts, "model": best}
