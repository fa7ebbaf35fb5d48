"""The steps that prepare an image for the network, and that turn its output back into an image.

Training, inference, `apply` and the exporters all read a model's one list of steps. Values are
[batch, height, width, channels]. Only operators and a few generic functions touch them, so they
may be NumPy's, JAX's, or the nodes of an ONNX graph.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from deepcam_jax._parallel import row_bands
from deepcam_jax.errors import InputError
from deepcam_jax.images import color, noise, noise_lines
from deepcam_jax.images.image import GRAY, RGB, Roles, band_roles
from deepcam_jax.images.noise import regrouped
from deepcam_jax.images.ranges import UNIT, Range
from deepcam_jax.model.architecture import Architecture

Values = Any
Map = Callable[[Values], Values]
_HOT_RISES, _MOST_HOT = 8, 0.01  # how far a hot pixel stands out, and the share that may be hot


@functools.singledispatch
def side_by_side(values: Values, *others: Values) -> Values:
    """The channels of each in turn."""
    return values.__array_namespace__().concatenate([values, *others], axis=3)


@functools.singledispatch
def beside(values: Values, axis: int) -> tuple[Values, Values]:
    """Each pixel's two neighbours along an axis. At an edge, the inner one is both."""
    within, second = (slice(None),) * axis, min(values.shape[axis] - 1, 1)
    parts = values[*within, second, None], values, values[*within, -1 - second, None]
    padded = values.__array_namespace__().concatenate(parts, axis=axis)
    return padded[*within, :-2], padded[*within, 2:]


@functools.singledispatch
def locally(values: Values, function: Map, reach: int = 0) -> Values:
    """`function(values)`, for one that looks no more than `reach` pixels away."""
    return function(values)


@locally.register
def _(values: np.ndarray, function: Map, reach: int = 0) -> Values:
    results: list[np.ndarray] = []
    for rows in row_bands(height := values.shape[1], values[:, :1].size):
        start = max(rows.start - reach, 0)
        parts, tree = jax.tree.flatten(function(values[:, start : rows.stop + reach]))
        results = results or [np.empty((len(x), height, *x.shape[2:]), x.dtype) for x in parts]
        for result, part in zip(results, parts, strict=True):
            result[:, rows] = part[:, rows.start - start : rows.stop - start]
    return jax.tree.unflatten(tree, results)


@dataclasses.dataclass(frozen=True)
class Step:
    """A step that does nothing. Each kind overrides what it changes."""

    guides = 0  # the channels that it puts after the image's, for each of those
    reach = 0  # how many pixels away it looks, whether it is fitted or not

    def roles_after(self, roles: Roles) -> Roles | None:
        """The channels that it makes of these, or None if it has nothing to do to them."""
        return roles

    def fitted(self, sample: Callable[[], Values]) -> "Step":
        """The step for one image, of which it may ask for a sample to measure."""
        return self

    def for_more_noise(self, factor: float) -> "Step":
        """The step for images that have this many times the noise that can be measured."""
        return self

    def prepare(self, inputs: Values) -> Values:
        return inputs

    def prepare_targets(self, targets: Values) -> Values:
        return self.prepare(targets)

    def prepare_neighbour(self, inputs: Values) -> Values:
        """`prepare`, without any guides."""
        return self.prepare(inputs)

    def undo(self, outputs: Values, inputs: Values, bypass: Map) -> Values:
        """The inverse of `prepare_targets`. `bypass` takes any inputs round the network."""
        return outputs


@dataclasses.dataclass(frozen=True)
class Normalization(Step):
    """Maps the data's ranges to and from the [0, 1] in which the network works."""

    inputs: Range = UNIT
    outputs: Range = UNIT
    input_type: str | None = None  # the dtype of the inputs that the model learned from
    output_type: str | None = None  # the dtype to give, if its targets had another

    def prepare(self, inputs: Values) -> Values:
        return self.inputs.to_unit(inputs)

    def prepare_targets(self, targets: Values) -> Values:
        return self.outputs.to_unit(targets)

    def undo(self, outputs: Values, inputs: Values, bypass: Map) -> Values:
        return self.outputs.from_unit(outputs)


class Luma(Step):
    """Gives the network the luma of RGB. Chroma goes round it."""

    def roles_after(self, roles: Roles) -> Roles | None:
        return GRAY if roles == RGB else None

    def prepare(self, inputs: Values) -> Values:
        return inputs @ color.LUMA_WEIGHTS[:, None].astype(inputs.dtype) + color.LUMA_BLACK

    def undo(self, outputs: Values, inputs: Values, bypass: Map) -> Values:
        chroma = inputs - self.prepare(inputs) / color.LUMA_RANGE
        return bypass(chroma) + outputs / color.LUMA_RANGE


class Opponent(Step):
    """Turns RGB into brightness and two differences of colour, which can be restored apart."""

    def roles_after(self, roles: Roles) -> Roles | None:
        return band_roles(3) if roles == RGB else None

    def prepare(self, inputs: Values) -> Values:
        return inputs @ color.OPPONENT.T

    def undo(self, outputs: Values, inputs: Values, bypass: Map) -> Values:
        return outputs @ color.OPPONENT


@dataclasses.dataclass(frozen=True)
class ChannelsApart(Step):
    """Makes each channel a gray image of its own, `unless` there are just this many."""

    unless: int = 1

    def roles_after(self, roles: Roles) -> Roles | None:
        return None if len(roles) in (1, self.unless) else GRAY

    def prepare(self, inputs: Values) -> Values:
        return regrouped(inputs, 1)

    def undo(self, outputs: Values, inputs: Values, bypass: Map) -> Values:
        return regrouped(outputs, inputs.shape[3])


class GrayAsColor(Step):
    """Gives a colour network gray in all three channels, and averages what it makes of them."""

    def roles_after(self, roles: Roles) -> Roles | None:
        return RGB if roles == GRAY else None

    def prepare(self, inputs: Values) -> Values:
        return inputs * np.ones(3, np.float32)

    def undo(self, outputs: Values, inputs: Values, bypass: Map) -> Values:
        return outputs @ np.full((3, 1), 1 / 3, np.float32)


@dataclasses.dataclass(frozen=True)
class NoiseScaling(Step):
    """Scales each gray image until its white noise has this `deviation`."""

    deviation: float

    def fitted(self, sample: Callable[[], Values]) -> Step:
        values = sample()
        mean = values.mean(axis=(1, 2), keepdims=True)
        return Gain(mean, *noise.gain_and_share(values - mean, self.deviation))


@dataclasses.dataclass(frozen=True)
class Gain(Step):
    """A fitted `NoiseScaling`. It keeps only a `share` of the change that the network makes."""

    mean: Values
    gain: Values
    share: Values

    def prepare(self, inputs: Values) -> Values:
        return (inputs - self.mean) * self.gain

    def undo(self, outputs: Values, inputs: Values, bypass: Map) -> Values:
        before = bypass(inputs)
        return before + self.share * (outputs / self.gain - (before - self.mean))


def _extremes_around(values: Values) -> tuple[Values, Values]:
    """The least of each pixel's eight neighbours, and the second greatest, since one may be hot."""
    left, right = beside(values, 2)
    low, high = left.clip(None, right), left.clip(right, None)
    # Each row of three is sorted once, for the pixels above it and below it.
    sorted_row = values.clip(None, low), values.clip(low, high), values.clip(high, None)
    least, middle, most = (beside(one, 1) for one in sorted_row)
    second = most[0].clip(None, most[1]).clip(middle[0].clip(middle[1], None), None)
    second = most[0].clip(most[1], None).clip(None, high).clip(second.clip(low, None), None)
    return least[0].clip(None, least[1]).clip(None, low), second


class HotPixels(Step):
    """Replaces each pixel that stands further above its neighbours than noise or optics allow."""

    reach = 1

    def fitted(self, sample: Callable[[], Values]) -> Step:
        def rises_and_excess(values: Values) -> tuple[Values, Values]:
            least, most = _extremes_around(values)
            # Hot pixels raise no rise, whereas photons sometimes fall three together.
            return (values.clip(None, most) - least).clip(0, None), values - most

        rises, excess = locally(sample(), rises_and_excess, self.reach)
        unit = noise.spatial_mean(rises) + 1e-30
        rise = noise.spatial_mean((rises / unit) ** 2) * unit + 1e-30
        # Single photons over a faint read noise look the same, but there are more of them.
        share = noise.spatial_mean((excess / rise - _HOT_RISES).clip(0, 1))
        return Despeckling(rise * ((share - _MOST_HOT).clip(0, None) * 1e6 + 1))


@dataclasses.dataclass(frozen=True)
class Despeckling(Step):
    """A fitted `HotPixels`, with the usual `rise` of a pixel over its least neighbour."""

    rise: Values
    reach = 1

    def prepare(self, inputs: Values) -> Values:
        return locally(inputs, self._despeckled, self.reach)

    def _despeckled(self, inputs: Values) -> Values:
        # Most rows have nothing that could be hot, which on the host is far quicker to see.
        if isinstance(inputs, np.ndarray):
            above_a_neighbour = inputs - np.minimum(*beside(inputs, 1))
            if (above_a_neighbour <= _HOT_RISES * self.rise).all():
                return inputs
        least, most = _extremes_around(inputs)
        excess = (inputs - most - (most - least) * 25) / self.rise - _HOT_RISES
        # A dot among equal neighbours was drawn, or is a photon in the dark.
        is_hot = excess.clip(0, 1) * ((most - least) / self.rise * 1e3).clip(0, 1)
        return inputs * (1 - is_hot) + (most + least) * is_hot / 2


@dataclasses.dataclass(frozen=True)
class NoiseMaps(Step):
    """Scales each gray image until its noise has this `deviation`, and adds maps of that noise."""

    deviation: float
    guides = noise_lines.BAND_COUNT

    def fitted(self, sample: Callable[[], Values]) -> Step:
        return MeasuredNoise(self.deviation, noise_lines.measure(sample()))

    def for_more_noise(self, factor: float) -> Step:
        return NoiseMaps(self.deviation / factor)


@dataclasses.dataclass(frozen=True)
class MeasuredNoise(Step):
    """A fitted `NoiseMaps`."""

    deviation: float
    noise: noise_lines.NoiseLines

    def prepare(self, inputs: Values) -> Values:
        return locally(inputs, self._with_maps)

    def _with_maps(self, inputs: Values) -> Values:
        maps = ((one - 1) * self.deviation for one in self.noise.deviations(inputs))
        return side_by_side(self.prepare_targets(inputs), *maps)

    def prepare_targets(self, targets: Values) -> Values:
        return self.noise.standardized(targets) * self.deviation

    def prepare_neighbour(self, inputs: Values) -> Values:
        return self.prepare_targets(inputs)

    def coarse_deviations(self, prepared: Values) -> Values:
        """The noise in the low band at these prepared values, within reason."""
        low, middle = (
            prepared * (self.noise.slope @ band) / self.deviation + self.noise.at_mean @ band
            for band in np.eye(NoiseMaps.guides, dtype="f")[:0:-1, :, None]
        )
        return low.clip(middle, middle * 2.5).clip(0.25, None) ** 0.5 * self.deviation

    def undo(self, outputs: Values, inputs: Values, bypass: Map) -> Values:
        return outputs / self.deviation * self.noise.deviation + self.noise.mean


class KeepLight(Step):
    """Adds to each output the constant that gives it the mean of its input. It comes last."""

    def lost(self, outputs: Values, inputs: Values) -> Values:
        """The mean of each gray input, without its guides, less that of its output."""
        return noise.spatial_mean(inputs @ np.eye(inputs.shape[3], 1, dtype="f") - outputs)

    def undo(self, outputs: Values, inputs: Values, bypass: Map) -> Values:
        return outputs + self.lost(outputs, inputs)


Steps = tuple[Step, ...]
MEASURING: Steps = (HotPixels(), NoiseMaps(0.1))


def without_hot_pixels(plane: np.ndarray) -> np.ndarray:
    """[height, width, channels], as floats."""
    values = color.to_float(plane, np.float64)[None]
    return HotPixels().fitted(lambda: values).prepare(values)[0]


def channel_steps(scale: int, channels: int, outputs: int, knows_color: bool = True) -> Steps:
    """The steps by which a network of these sizes takes images with other channels."""
    if channels == outputs == 1:
        return (*[Luma() if scale > 1 else Opponent()] * knows_color, ChannelsApart())
    if channels == outputs == 3:
        return (*[ChannelsApart(unless=3)] * (scale > 1), GrayAsColor())
    return ()


def for_channels(steps: Steps, roles: Roles, sizes: Architecture | None = None) -> Steps:
    """The steps that apply to these channels. It is an error if they then do not suit `sizes`."""
    active, current = Steps(), roles
    for step in steps:
        if after := step.roles_after(current):
            active, current = (*active, step), after
    if sizes and len(current) != sizes.channels:
        raise InputError(
            f"the model takes {sizes.channels} channel{'s' * (sizes.channels > 1)}, and the image "
            f"has {len(roles)}; use a model that learned from images like it"
        )
    return active


def prepared(steps: Steps, inputs: Values) -> Values:
    return functools.reduce(lambda values, step: step.prepare(values), steps, inputs)


def prepared_targets(steps: Steps, targets: Values) -> Values:
    return functools.reduce(lambda values, step: step.prepare_targets(values), steps, targets)


def fitted(steps: Steps, sample: Callable[[], Values]) -> Steps:
    """Each step, fitted to what the earlier ones make of an image's sample."""
    done: Steps = ()
    for step in steps:
        done += (step.fitted(lambda earlier=done: prepared(earlier, sample())),)  # type: ignore
    return done


def through(steps: Steps, inputs: Values, network: Map, bypass: Map) -> Values:
    """The output for `inputs`: each fitted step, then the network, and then each step undone."""
    if not steps:
        return network(inputs)
    outputs = through(steps[1:], steps[0].prepare(inputs), network, bypass)
    return steps[0].undo(outputs, inputs, bypass)
