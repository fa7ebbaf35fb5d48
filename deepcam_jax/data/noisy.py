"""Examples for self-supervised learning from noisy data, whose noise is measured first."""

import functools
import itertools
import logging
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from deepcam_jax.data import objectives, planes
from deepcam_jax.data.corpus import Corpus, Examples, Sizes
from deepcam_jax.data.datasets import Images
from deepcam_jax.data.planes import Plane, Reading, thinned
from deepcam_jax.data.pool import Example, Pool, Pools
from deepcam_jax.errors import InputError
from deepcam_jax.images import color, dihedral, noise_model, regions, slices
from deepcam_jax.images.color import are_stains
from deepcam_jax.images.image import RGB
from deepcam_jax.images.noise_model import NoiseModel
from deepcam_jax.images.ranges import Range
from deepcam_jax.images.slices import as_sample, sampled_indices
from deepcam_jax.inference.plan import plan_for_slices
from deepcam_jax.inference.running import run
from deepcam_jax.model.context import middle_and_others
from deepcam_jax.model.measured.steps import MEASURING, without_hot_pixels
from deepcam_jax.model.parameters import Model
from deepcam_jax.model.preprocessing import Normalization, Steps, channel_steps, fitted_steps
from deepcam_jax.model.shipped import MICROSCOPE, load
from deepcam_jax.recipes.recipe import BaseRecipe, FinetuneRecipe

_LOG = logging.getLogger(__name__)

_LEAST_SIDE, _LEAST_PIXELS = 16, 10_000
_MEASURED_PIXELS, _MOST_OF_A_STACK, _RUN = 4_000_000, 700_000, 5
_RESTORED_PIXELS, _RESTORED_PIECES = 12_000_000, 128
_NO_NOISE, _FAINT_NOISE = 1 / 500, 1 / 80  # of the range


class _Stack(NamedTuple):
    planes: list[Plane]
    is_color: bool
    white: int  # the stored value that is 1 as a float
    noises: dict[int, NoiseModel]  # of each channel that is not constant
    strength: float  # the deviation of the noisiest of them, as a share of its range


def _channels(pixels: np.ndarray, is_color: bool) -> np.ndarray:
    """The gray planes that a denoiser is given, as [height, width, channels]."""
    values = color.to_float(pixels, np.float64)
    return without_hot_pixels(values @ color.OPPONENT.T if is_color else values)


def _runs(stack: Sequence[Plane], axis: str | None, pixels: int) -> np.ndarray:
    """[runs, slices, height, width, channels]: about so many pixels, from across a stack."""
    image = stack[0].load().image
    axis = slices.slice_axis(image, axis)
    lines = slices.indices_along(image, axis) if axis else np.arange(len(stack))[:, None]
    length = min(lines.shape[1], _RUN)
    runs = lines[:, : lines.shape[1] // length * length].reshape(-1, length)
    count = min(max(pixels // (length * np.prod(image.size)), 2), len(runs))
    side = max(int((pixels / (count * length)) ** 0.5), 128)
    centre = regions.central(image.size, side)
    chosen = runs[(2 * np.arange(count) + 1) * len(runs) // (2 * count)]
    cut = [stack[i]._replace(region=centre).read().pixels for i in chosen.flat]
    return np.reshape(cut, (*chosen.shape, *cut[0].shape))


def _measured(stack: list[Plane], axis: str | None, pixels: int) -> _Stack:
    runs, roles = _runs(stack, axis, pixels), stack[0].load().image.data_roles
    if min(runs.shape[2:4]) < _LEAST_SIDE:
        cause = f"{stack[0].source_name} is under {_LEAST_SIDE} pixels high or wide"
        raise InputError(f"too little to learn from: {cause}")
    flat = runs.reshape(-1, *runs.shape[2:])
    is_color = roles == RGB and not are_stains(list(flat))
    noisy = np.stack([_channels(plane, is_color) for plane in flat])
    # Gray that was saved as colour differs from its own brightness by rounding alone.
    varies = np.ptp(noisy, axis=(1, 2)).max(axis=0) > 1e-6 * np.ptp(noisy) * is_color
    noises, strengths = {}, [0.0]
    for channel in np.flatnonzero(varies).tolist():
        values = noisy[..., channel]
        each_run = values.reshape(runs.shape[:4])
        # Plane by plane, or noise that the planes share would pass for the scene.
        denoised = _denoised(values, load(MICROSCOPE).for_lone_frames())
        noises[channel] = noise = noise_model.measure(each_run, denoised.reshape(each_run.shape))
        extent = np.ptp(np.quantile(values, [0.001, 0.999])) or np.ptp(values)
        # A smooth, random scene passes for correlated noise, but has nothing at the finest scale.
        is_noise = noise_model.finest_size(values) > _NO_NOISE * extent
        strengths.append(is_noise * noise.variances(denoised).mean() ** 0.5 / extent)
    return _Stack(stack, is_color, color.white_of(runs.dtype), noises, max(strengths))


def _summary(stacks: Sequence[_Stack], channel: int) -> dict[str, float]:
    """The median of each figure, in the units that the files have."""

    def figures(noise: NoiseModel, white: int) -> dict[str, float]:
        sizes = {"gain": noise.gain, "floor": noise.floor**0.5, "dark": noise.dark}
        sizes |= {"rows": noise.rows**0.5, "columns": noise.columns**0.5}
        near = {"x": noise.correlations[0, 1], "y": noise.correlations[1, 0]}
        return (
            {key: x * white for key, x in sizes.items()}
            | near
            | {"frames": noise.between_frames[1]}
        )

    found = [
        figures(stack.noises[channel], stack.white) for stack in stacks if channel in stack.noises
    ]
    return {key: float(np.median([row[key] for row in found])) for key in found[0]}


def describe_noise(figures: dict[str, float]) -> str:
    text = "gain {gain:.3g}; floor {floor:.3g} at the darkest level, {dark:.4g}; correlation "
    text += "{x:.2f} in x, {y:.2f} in y and {frames:.2f} between frames"
    text += "; each row shares {rows:.3g}" if figures["rows"] else ""
    text += "; each column shares {columns:.3g}" if figures["columns"] else ""
    return text.format_map(figures)


def _best_objective(noises: Sequence[NoiseModel]) -> tuple[str, str]:
    """Its name, and what is true of the noise."""
    if np.mean([noise.is_gaussian and not noise.is_filtered for noise in noises]) > 0.8:
        return "recorrupted", "is near to white and Gaussian"
    if np.mean([noise.is_filtered for noise in noises]) > 0.1:
        return "simulated", "is correlated"
    return "masked", "is that of few photons"


def _denoised(window: np.ndarray, model: Model) -> np.ndarray:
    """As `restore` gives [slices, height, width], but with nothing said."""
    return run(plan_for_slices(model, window)).pixels


def _restored(pieces: Sequence[Example], model: Model) -> Iterator[Example]:
    """The first pieces, as a model restores them. Their order is random."""
    pixels = 0
    for piece in pieces[:_RESTORED_PIECES]:
        plane, others = middle_and_others(list(_denoised(piece.window, model)[..., None]))
        yield piece._replace(input=plane, target=plane, others=others)
        if (pixels := pixels + piece.window.size) > _RESTORED_PIXELS:
            return


def _scaling(sample: list[np.ndarray], noise: NoiseModel, recipe: BaseRecipe) -> Steps:
    """Steps that bring the noise of every stack to one size, so that each counts alike."""
    if not recipe.one_sided:
        return fitted_steps(MEASURING[1:], functools.partial(as_sample, sample))
    span = Range.of(
        noise.dark, noise.dark + 10 * noise.variances(as_sample(sample)).mean() ** 0.5 + 1e-12
    )
    return (Normalization(span, span),)


class Noisy(Corpus):
    """Noisy images with no truth. Each channel is an example of its own."""

    sizes, has_truth, are_channels_apart = Sizes(1, 1, 1), False, True

    def __init__(self, inputs: Images, recipe: BaseRecipe, axes: str | None = None) -> None:
        super().__init__(inputs, inputs, axes)
        self._planes = list(planes.named_planes(inputs, Reading(axes)))
        stacks = list(planes.by_stack(self._planes))
        if not stacks:
            raise InputError("there are no noisy images to learn from")
        each = min(_MEASURED_PIXELS // len(stacks), _MOST_OF_A_STACK)
        measured = [_measured(stack, recipe.neighbours.axis, each) for stack in stacks]
        self._stacks = [stack for stack in measured if stack.noises]
        self._refuse_the_useless()
        channels = sorted({channel for stack in self._stacks for channel in stack.noises})
        self.noise = [_summary(self._stacks, channel) for channel in channels]
        for channel, figures in zip(channels, self.noise, strict=True):
            which = f" of channel {channel + 1}" if len(channels) > 1 else ""
            _LOG.info("noise%s: %s", which, describe_noise(figures))

    def __str__(self) -> str:
        return "noisy images, which teach a denoiser of one channel"

    def _refuse_the_useless(self) -> None:
        if not self._stacks:
            raise InputError("the inputs are constant, so there is nothing to learn from")
        areas = (len(x.planes) * np.prod(x.planes[0].load().image.size) for x in self._stacks)
        if not any(total >= _LEAST_PIXELS for total in itertools.accumulate(areas)):
            cure = "give more, or run `deepcam restore`, which needs no training"
            raise InputError(f"too little to learn from: under {_LEAST_PIXELS:,} pixels; {cure}")
        if (strength := np.median([stack.strength for stack in self._stacks])) < _NO_NOISE:
            raise InputError("the inputs have no noise to remove; give the raw, noisy ones")
        if strength < _FAINT_NOISE:
            _LOG.warning("the inputs have almost no noise, so there is little to learn")

    @property
    def _noises(self) -> list[NoiseModel]:
        return [noise for stack in self._stacks for noise in stack.noises.values()]

    def adapt(self, recipe: Any) -> Any:
        if not isinstance(recipe, FinetuneRecipe):
            raise InputError("layer-wise learning needs true images; use the preset noisy")
        recipe = super().adapt(recipe).replace(scale=1, measure_noise=not recipe.one_sided)
        best, kind = _best_objective(self._noises)
        if recipe.objective == "auto":
            recipe = recipe.replace(objective=best)
            _LOG.info("the objective is %s, since the noise %s", best, kind)
        elif recipe.objective == "recorrupted" and best != "recorrupted":
            cause = f"the noise {kind}, so a model would learn to tell it from added noise"
            raise InputError(
                f"objective=recorrupted would invent detail: {cause}; leave it at auto"
            )
        return recipe

    def examples(self, recipe: BaseRecipe) -> Examples:
        def of(stack: _Stack) -> list[Example]:
            read = functools.partial(_channels, is_color=stack.is_color)
            some = thinned(stack.planes, recipe.neighbours.count)
            windows = planes.read_windows(some, recipe.neighbours, lambda x: read(x).astype("f"))
            # Near an end a plane is its own neighbour, from which it could be copied.
            usable = [
                (plane, *others)
                for plane, others in map(middle_and_others, windows)
                if not any(np.array_equal(plane, other) for other in others)
            ]
            examples = []
            for channel, noise in stack.noises.items() if usable else ():
                gray = [[x[..., channel, None] for x in window] for window in usable]
                steps = _scaling([gray[i][0] for i in sampled_indices(len(gray))], noise, recipe)
                examples += [Example(x, x, steps, tuple(others), noise) for x, *others in gray]
            return examples

        knows_color = any(stack.is_color for stack in self._stacks)
        return Examples(map(of, self._stacks), channel_steps(1, 1, 1, knows_color))

    def pools(self, recipe: Any, *arguments: Any, **keywords: Any) -> Pools:
        """Whatever a model learns by, it is checked by the measured noise."""
        pools = super().pools(recipe, *arguments, **keywords)
        is_lopsided = any(
            np.abs(x.correlations - x.correlations.T).max() > 0.1 or x.rows or x.columns
            for x in self._noises
        )
        symmetries = dihedral.FLIPS if is_lopsided else dihedral.ALL
        pieces = pools.training.pieces
        if recipe.objective == "simulated":
            _LOG.info("restoring a sample with the shipped model, to learn from")
            pieces = tuple(_restored(pieces, load(MICROSCOPE)))

        def pool(pieces: tuple[Example, ...], objective: objectives.Objective) -> Pool:
            return Pool(
                pieces, functools.partial(objectives.self_supervised, objective), symmetries
            )

        training = pool(pieces, objectives.OBJECTIVES[recipe.objective])
        held_out = pool(pools.held_out.pieces, objectives.recorrupted)
        return pools._replace(training=training, held_out=held_out, noise=tuple(self.noise))
