"""Scores a model against true images, under a named protocol."""

import collections
import functools
import logging
import math
import os
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from deepcam_jax.data import datasets
from deepcam_jax.data.datasets import Images
from deepcam_jax.data.faults import fault_of
from deepcam_jax.data.matching import match_names
from deepcam_jax.data.pairs import scale_between
from deepcam_jax.data.tiles import named_rng
from deepcam_jax.errors import InputError, unknown
from deepcam_jax.formats.picture import Picture
from deepcam_jax.images import color, metrics
from deepcam_jax.images.ranges import UNIT, Levels, Range, extremes, given_range, range_of
from deepcam_jax.images.resize import crop_to_multiple, shrink
from deepcam_jax.inference import choice, upscaling
from deepcam_jax.inference.enlargers import System, sizes_and_levels
from deepcam_jax.inference.upscaling import ModelLike
from deepcam_jax.model.parameters import Model
from deepcam_jax.model.shipped import AUTO, benchmark_name, load, shipped_names

_LOG = logging.getLogger(__name__)
PROTOCOLS = ("standard", "paper", "rgb8")
_PAPER_BORDER = 12


def _as_8_bit(pixels: np.ndarray) -> np.ndarray:
    return color.from_float(color.to_float(color.without_alpha(pixels), np.float64), np.uint8)


def low_resolution(truth: np.ndarray, scale: int, protocol: str) -> np.ndarray:
    """The input that a protocol makes from a true image."""
    truth = crop_to_multiple(truth, scale)
    if protocol == "rgb8":
        return color.from_float(
            shrink(color.to_float(_as_8_bit(truth), np.float64), scale), np.uint8
        )
    return shrink(color.stored_luma(truth), scale)


def _partners(inputs: Images, names: Collection[str], scale: int) -> dict[str, tuple[str, Any]]:
    """Each name's input. DIV2K and BasicSR keep those of each scale in a subfolder."""
    if isinstance(inputs, str | os.PathLike):
        folders = [datasets.locate(inputs) / name for name in (f"X{scale}", f"LRbicx{scale}", "")]
        inputs = next(folder for folder in folders if folder.exists())
    sources = dict(datasets.named_sources(inputs))
    return {name: (one, sources[one]) for name, one in match_names(names, sources, scale).items()}


class _Setting(NamedTuple):
    """With `on_choice`, a model is chosen for the picture, and `model` stands for its sizes."""

    model: Model | System
    protocol: str
    ensemble: bool
    span: Range
    noise: float
    on_choice: Callable[[str], object] | None
    is_lossy: bool

    @property
    def is_on_luma(self) -> bool:
        sizes, levels = sizes_and_levels(self.model)
        return sizes.is_luma_enlarger or (sizes.is_enlarger and levels == Levels())

    @property
    def border(self) -> int:
        return (
            _PAPER_BORDER if self.protocol == "paper" else self.model.scale * (self.model.scale > 1)
        )

    def run(self, given: np.ndarray, name: str) -> np.ndarray:
        has_bands = given.shape[2:] not in [(), (1,), (3,)]
        request = upscaling.Request(self.model, ensemble=self.ensemble)
        if self.on_choice:
            request = request._replace(model=AUTO, scale=self.model.scale)
        picture = Picture(given, has_bands=has_bands, is_lossy=self.is_lossy)
        plan = upscaling.plan(picture, request, name)
        if self.on_choice and plan.choice:
            self.on_choice(plan.choice.name)
        output = upscaling.carried_out(plan).pixels
        return np.atleast_3d(output) if given.ndim == 3 else output


def _on_8_bit_luma(
    setting: _Setting, name: str, truth: np.ndarray, given: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The protocols of super-resolution: the output, and then the two planes to compare."""
    is_rgb8 = setting.protocol == "rgb8"
    if given is None:
        small = low_resolution(truth, setting.model.scale, setting.protocol)
    else:
        small = _as_8_bit(given) if is_rgb8 else color.luma(color.to_float(given))
    output = setting.run(small, name)
    if is_rgb8:
        true, ours = (color.luma(color.to_float(x, np.float64)) for x in (_as_8_bit(truth), output))
        return output, true, ours
    output = color.from_float(output, np.uint8)
    return output, color.stored_luma(truth), color.to_float(output, np.float64)


def _as_they_are(
    setting: _Setting, name: str, truth: np.ndarray, given: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For every other model and range: the output, and then it and the truth in [0, 1]."""
    if given is None:
        given = shrink(
            color.to_float(crop_to_multiple(truth, setting.model.scale)), setting.model.scale
        )
    if setting.noise:
        unit = setting.span.to_unit(color.to_float(given))
        draws = named_rng(0, "evaluation", name).standard_normal(unit.shape, np.float32)
        given = setting.span.from_unit(unit + draws * np.float32(setting.noise / 255))
    output = setting.run(given, name)
    if output.dtype.kind == "f" and truth.dtype.kind != "f":
        output = color.from_float(output, truth.dtype)
    true, ours = (
        setting.span.to_unit(color.to_float(np.atleast_3d(x), np.float64)) for x in (truth, output)
    )
    if true.shape[2] != ours.shape[2]:
        raise InputError(f"{name} has {true.shape[2]} channels, but its output has {ours.shape[2]}")
    if setting.is_on_luma and true.shape[2] == 3:
        return output, color.luma(true), color.luma(ours)
    return output, true, ours


def _score(
    setting: _Setting, name: str, truth: np.ndarray, given: np.ndarray | None
) -> tuple[dict[str, float], np.ndarray]:
    scale, border, model = setting.model.scale, setting.border, setting.model
    if min(crop_to_multiple(truth, scale).shape[:2]) < 2 * border + metrics.SSIM_WINDOW:
        raise InputError(f"{name} is too small to score inside a border of {border} pixels")
    if given is not None and scale_between(truth.shape, given.shape) != scale:
        share = f"1/{scale} " * (scale > 1)
        raise InputError(
            f"the input for {name} is not {share}of its size; check --model and --scale"
        )
    if given is not None and (
        fault := fault_of(truth[: scale * len(given), : scale * given.shape[1]], given)
    ):
        _LOG.warning("%s and its input%s %s", name, fault.detail, fault.verdict)
    has_levels = isinstance(model, Model) and model.levels != Levels()
    is_plain = setting.is_on_luma and truth.shape[2] in (1, 3) and setting.span == UNIT
    is_plain = is_plain and not (setting.noise or has_levels)
    if setting.protocol == "rgb8" and not is_plain:
        raise InputError("rgb8 is for 8-bit pictures and enlargers; use the standard protocol")
    output, true, ours = (_on_8_bit_luma if is_plain else _as_they_are)(setting, name, truth, given)
    inside = tuple(slice(border, side - border) for side in ours.shape[:2])
    true, ours = true[inside], ours[inside]
    if given is not None and np.mean(true - ours) ** 2 > max(
        0.5 * np.mean((true - ours) ** 2), 1e-3
    ):
        _LOG.warning(
            "%s is scored mostly on brightness: its input has a gain or an offset "
            "that the model does not know",
            name,
        )
    return {"psnr": metrics.psnr(true, ours), "ssim": metrics.ssim(true, ours)}, output


def _kind(pixels: np.ndarray) -> tuple[str, int]:
    """Images of one kind share a range. Gray counts as colour."""
    dtype = "float" if pixels.dtype.kind == "f" else pixels.dtype.name
    return dtype, 3 if pixels.shape[2] == 1 else pixels.shape[2]


def _ranges(
    truths: Iterable[np.ndarray], given: Sequence[float] | None
) -> dict[tuple[str, int], Range]:
    found = collections.defaultdict(list)
    for pixels in truths:
        found[_kind(pixels)].append(extremes(pixels))
    ranges = {
        kind: range_of(ends, kind[0]) if given is None else given_range(given, kind[0])
        for kind, ends in found.items()
    }
    if len(set(ranges.values())) > 1:
        _LOG.warning("the images differ in type or bands, so each kind has a range of its own")
    return ranges


def _read(model: Model | System, name: str, source: Any) -> tuple[np.ndarray, bool]:
    """The channels to score, and whether their file was lossy. An array may have alpha too."""
    picture = datasets.load_picture(name, source)
    pixels, channels = datasets.bands_of(picture), sizes_and_levels(model)[0].channels
    is_plain = pixels.shape[2] <= 4 and channels in (1, 3) and not isinstance(source, os.PathLike)
    return color.without_alpha(pixels) if is_plain else pixels, picture.is_lossy


def _mean(scores: Iterable[dict[str, float]], key: str) -> float:
    return float(np.mean([score[key] for score in scores]))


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
) -> dict[str, Any]:
    """Runs a model on the input of each true image, and measures PSNR and SSIM.

    An enlarger is scored on luma. A model of scale 1, or of colour that has its own range, is
    scored on every channel.

    Args:
        model: a model, a baseline, anything that `load` takes, or "auto" for what `upscale` would
            choose. The default is "auto" under "rgb8", and otherwise the best for the scale.
        images: the true images: a folder, a data set's name, arrays, or a mapping of arrays.
        protocol: "standard", "paper" or "rgb8"; see `docs/scoring.md`.
        scale: for "bicubic" and for the default model. Any other model must agree with it.
        inputs: the inputs, matched by name. Without them, the true images are shrunk.
        noise: the deviation of Gaussian noise to add to the inputs, in 255ths of the range.
        value_range: the (black, white) that PSNR is relative to. By default it is measured.
        ensemble: average the eight flips and turns.
        on_output: is given each name and its output.

    Returns:
        {"images": {name: {"psnr": x, "ssim": y}}, "mean": {...}, "protocol": ..., "scale": ...,
        "range": [[black, white], ...], "model": its name}, with one range, or one for each
        band and each type of image. For "auto" there is also "chosen": {name: its model}.
    """
    if protocol not in PROTOCOLS:
        raise unknown("protocol", protocol, PROTOCOLS)
    if not 0 <= noise < math.inf:
        raise InputError(f"noise must be zero or more, not {noise}")
    if model is None:
        model = AUTO if protocol == "rgb8" and scale != 1 else benchmark_name(scale)
    model_name = type(model).__name__ if isinstance(model, Model | System) else os.fspath(model)
    if is_auto := model == AUTO:
        model = f"{choice.KINDS[0]}-x{2 if scale is None else scale}"
    if not isinstance(model, Model | System):
        if model_name in (AUTO, benchmark_name(scale)) and model not in shipped_names():
            raise InputError(f"no shipped model is for x{scale}; learn one with `deepcam train`")
        model = load(model, scale)
    if scale not in (None, model.scale):
        raise InputError(f"the model is for x{model.scale}, not x{scale}")
    if not (sources := dict(datasets.named_sources(images))):
        raise InputError("there are no images to score")
    if inputs is None and isinstance(model, Model) and model.levels.changes_values:
        raise InputError("this model's inputs are unlike its true images, so give --inputs")
    partners = {} if inputs is None else _partners(inputs, sources, model.scale)
    ranges = _ranges((_read(model, *one)[0] for one in sources.items()), value_range)
    scores, chosen = {}, dict[str, str]()

    for name, source in sources.items():
        given, is_lossy = _read(model, *partners[name]) if partners else (None, False)
        truth, _ = _read(model, name, source)
        note = functools.partial(chosen.__setitem__, name) if is_auto else None
        setting = _Setting(model, protocol, ensemble, ranges[_kind(truth)], noise, note, is_lossy)
        scores[name], output = _score(setting, name, truth, given)
        if on_output:
            on_output(name, output)
    mean = {key: _mean(scores.values(), key) for key in ("psnr", "ssim")}
    stored = [ends for (dtype, _), span in ranges.items() for ends in span.stored_as(dtype)]
    facts = {"protocol": protocol, "scale": model.scale, "range": stored}
    facts |= {"chosen": chosen} if is_auto else {}
    return {"images": scores, "mean": mean, **facts, "model": model_name}
