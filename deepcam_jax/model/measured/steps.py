"""Steps that are fitted to a whole picture before the network sees any of it."""

import dataclasses
from collections.abc import Callable

import numpy as np

from deepcam_jax.images import color
from deepcam_jax.model.measured import noise_lines, white_noise
from deepcam_jax.model.operations import Map, Values, beside, side_by_side
from deepcam_jax.model.preprocessing import Step, Steps

_HOT_RISES, _MOST_HOT = 8, 0.01  # how far a hot pixel stands out, and the share that may be hot


@dataclasses.dataclass(frozen=True)
class NoiseScaling(Step):
    """Scales each gray image until its white noise has this `deviation`."""

    deviation: float

    def fitted(self, sample: Callable[[], Values]) -> Step:
        values = sample()
        mean = values.mean(axis=(1, 2), keepdims=True)
        return Gain(mean, *white_noise.gain_and_share(values - mean, self.deviation))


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
    least, middle, most = (beside(row, 1) for row in sorted_row)
    second = most[0].clip(None, most[1]).clip(middle[0].clip(middle[1], None), None)
    second = most[0].clip(most[1], None).clip(None, high).clip(second.clip(low, None), None)
    return least[0].clip(None, least[1]).clip(None, low), second


class HotPixels(Step):
    """Replaces each pixel that stands further above its neighbours than noise or optics allow."""

    reach = 1

    def fitted(self, sample: Callable[[], Values]) -> Step:
        least, most = _extremes_around(values := sample())
        # Each pixel is clipped to its second-brightest neighbour, so hot ones do not count.
        rises, excess = (values.clip(None, most) - least).clip(0, None), values - most
        unit = white_noise.spatial_mean(rises) + 1e-30
        rise = white_noise.spatial_mean((rises / unit) ** 2) * unit + 1e-30
        # Single photons over a faint read noise look the same, but there are more of them.
        share = white_noise.spatial_mean((excess / rise - _HOT_RISES).clip(0, 1))
        return Despeckling(rise * ((share - _MOST_HOT).clip(0, None) * 1e6 + 1))


@dataclasses.dataclass(frozen=True)
class Despeckling(Step):
    """A fitted `HotPixels`, with the usual `rise` of a pixel over its least neighbour."""

    rise: Values
    reach = 1

    def prepare(self, inputs: Values) -> Values:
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


@dataclasses.dataclass(frozen=True)
class MeasuredNoise(Step):
    """A fitted `NoiseMaps`."""

    deviation: float
    noise: noise_lines.NoiseLines

    def prepare(self, inputs: Values) -> Values:
        maps = ((deviation - 1) * self.deviation for deviation in self.noise.deviations(inputs))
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
        return white_noise.spatial_mean(inputs @ np.eye(inputs.shape[3], 1, dtype="f") - outputs)

    def undo(self, outputs: Values, inputs: Values, bypass: Map) -> Values:
        return outputs + self.lost(outputs, inputs)


MEASURING: Steps = (HotPixels(), NoiseMaps(0.1))


def without_hot_pixels(plane: np.ndarray) -> np.ndarray:
    """[height, width, channels], as floats."""
    values = color.to_float(plane, np.float64)[None]
    return HotPixels().fitted(lambda: values).prepare(values)[0]
