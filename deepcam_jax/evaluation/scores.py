"""Scores a model against true images, under a named protocol."""

import collections
import functools
import logging
import math
import os
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from deepcam_jax._files import PathLike
from deepcam_jax.data import datasets, matching, survey, tiles
from deepcam_jax.data.datasets import Images
from deepcam_jax.data.planes import Plane, Reading, in_parts, named_planes, read_windows
from deepcam_jax.errors import InputError, unknown
from deepcam_jax.evaluation.blur import Blur, blurs_named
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
    """One image to score. `run(pixels)` gives the output for pixels like those of the input."""

    name: str
    truth: Image
    inputs: np.ndarray | None
    value_range: Range
    run: Callable[[np.ndarray], np.ndarray]


def _on_8_bit_luma(case: _Case, scale: int, protocol: str) -> tuple[np.ndarray, ...]:
    """The protocols of super-resolution: the output, and then the two planes to compare."""
    truth, is_rgb8 = case.truth.pixels, protocol == "rgb8"
    if case.inputs is None:
        small = low_resolution(truth, scale, protocol)
    else:
        small = _as_8_bit(case.inputs) if is_rgb8 else color.luma(color.to_float(case.inputs))
    output = case.run(small)
    if is_rgb8:
        true, ours = (color.to_float(x, np.float64) for x in (_as_8_bit(truth), output))
        return output, color.luma(true), color.luma(ours)
    output = color.from_float(output, np.uint8)
    return output, color.stored_luma(truth), color.to_float(output, np.float64)


def _as_they_are(case: _Case, scale: int, noise: float) -> tuple[np.ndarray, ...]:
    """For every other model and range: the output, and then the truth and it in [0, 1]."""
    name, (truth, _, _), inputs, value_range, run = case
    if inputs is None:
        inputs = shrink(color.to_float(crop_to_multiple(truth, scale)), scale)
    if noise:
        unit = value_range.to_unit(color.to_float(inputs))
        draws = tiles.named_rng(0, "evaluation", name).standard_normal(unit.shape, np.float32)
        inputs = value_range.from_unit(unit + draws * np.float32(noise / 255))
    output = run(inputs)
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
    name, (truth, _, roles), _, value_range, _ = case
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
    if case.inputs is not None and np.mean(errors) ** 2 > max(0.5 * np.mean(errors**2), 1e-3):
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


def _loaded(model: Model | Upscaler | PathLike, scale: int | None) -> Model | Upscaler:
    """The model, or for "auto" one that has the sizes of those that may be chosen."""
    if not isinstance(model, Model | Upscaler):
        is_default = model in (AUTO, benchmark_name(scale))
        if model == AUTO:
            model = f"{choice.KINDS[0]}-x{2 if scale is None else scale}"
        if is_default and model not in shipped_names():
            raise InputError(f"no shipped model is for x{scale}; learn one with `deepcam train`")
        model = load(model, scale)
    if scale not in (None, model.scale):
        raise InputError(f"the model is for x{model.scale}, not x{scale}")
    return model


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
    if scale == 1 and model in (None, AUTO):
        model = MICROSCOPE
    elif model is None:
        model = AUTO if protocol == "rgb8" else benchmark_name(scale)
    blurs = blurs_named(model)
    model = blurs[0] if blurs else model
    model_name = type(model).__name__ if isinstance(model, Model | Upscaler) else os.fspath(model)
    is_auto = model == AUTO
    model = _loaded(model, scale)
    options = InferenceOptions(model, ensemble=ensemble)
    if is_auto:
        options = InferenceOptions(
            AUTO, model.scale if model.scale > 1 else None, ensemble=ensemble
        )
    options, like = plan.checked(options._replace(restores=model.scale == 1)), plan.as_model(model)
    reading = Reading(axes, like.bands or like.architecture.output_channels)
    # All are measured before any is scored, and an iterator may give more than memory holds.
    reading = reading._replace(spools=isinstance(images, Iterator) or isinstance(inputs, Iterator))
    if not (truths := {plane.name: plane for plane in named_planes(images, reading)}):
        raise InputError("there are no images to score")
    ends, levels = np.array([[0.0], [1.0]]), like.levels
    is_alike = np.allclose(levels.outputs.to_unit(levels.inputs.from_unit(ends)), ends, atol=0.1)
    if inputs is None and not is_alike:
        raise InputError("this model's inputs are unlike its true images, so give --inputs")
    sees_neighbours = like.context and inputs is not None and not noise
    if like.context and not (sees_neighbours or like.architecture.one_sided):
        raise InputError(
            "a model with context is scored on stacks given as --inputs, with no --noise"
        )
    reading = reading._replace(channels=like.bands or like.architecture.channels)
    partners = {} if inputs is None else _partners(inputs, truths, model.scale, reading)
    parts = [part for name in truths for part in in_parts(truths[name], partners.get(name))]
    truths = {truth.name: truth for truth, _ in parts}
    partners = {truth.name: partner for truth, partner in parts if partner}
    ranges = _ranges((plane.read().image for plane in truths.values()), value_range)
    chosen: dict[str, str | None] = {}

    def cases(options: InferenceOptions) -> Iterator[_Case]:
        def run(name: str, original: Picture, pixels: np.ndarray) -> np.ndarray:
            roles = original.image.roles if pixels.shape[2:] > (1,) else GRAY
            image = Image(pixels, "YXS"[: pixels.ndim], roles)
            context = like.step(Context) if sees_neighbours else None
            if context and (
                slice_axes(partners[name].load().image) or not like.architecture.one_sided
            ):
                image = Image(
                    np.stack(next(read_windows([partners[name]], context))), "ZYXS", roles
                )
            picture = Picture(image, is_lossy=original.is_lossy and bool(partners))
            planned = plan.make_plan(picture, options, name)
            chosen[name] = planned.choice.name if planned.choice else None
            output = upscaling.run_middle(planned)
            output = output / color.white_of(planned.units) if planned.type_note else output
            return output[..., 0] if pixels.ndim == 2 and output.shape[2] == 1 else output

        for name, plane in truths.items():
            truth = plane.read()
            partner = partners[name].read() if partners else truth
            pixels, own_range = partner.pixels if partners else None, ranges[_kind(truth.image)]
            if pixels is not None and name not in chosen:
                _check_input(name, truth.pixels, pixels, like.scale)
            yield _Case(name, truth.image, pixels, own_range, functools.partial(run, name, partner))

    def total_psnr(blur: Blur) -> float:
        trials = cases(options._replace(model=blur))
        return sum(metrics.psnr(*_compared(trial, like, *manner)[1:]) for trial in trials)

    scores, manner = {}, (protocol, noise, fit_gain)
    if blurs:
        best = max(blurs, key=total_psnr)
        options, model_name = options._replace(model=best), f"blur-{best.sigma:g}"
    for case in cases(options):
        output, true, ours = _compared(case, like, *manner)
        _check_brightness(case, true - ours)
        scores[case.name] = {"psnr": metrics.psnr(true, ours), "ssim": metrics.ssim(true, ours)}
        if on_output:
            on_output(case.name, output)
    mean = {key: float(np.mean([x[key] for x in scores.values()])) for key in ("psnr", "ssim")}
    stored = [ends for (dtype, _), span in ranges.items() for ends in span.stored_as(dtype)]
    facts = {"protocol": protocol, "scale": model.scale, "range": stored}
    facts |= {"fit_gain": True} if fit_gain else {}
    facts |= {"chosen": chosen} if is_auto else {}
    return {"images": scores, "mean": mean, **facts, "model": model_name}
