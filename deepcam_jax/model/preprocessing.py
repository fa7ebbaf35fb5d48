"""The steps that prepare an image for the network, and that turn its output back into an image.

Training, inference, `apply` and the exporters all read a model's one list of steps. Values are
[batch, height, width, channels]. Only operators and a few generic functions touch them, so they
may be NumPy's, JAX's, or the nodes of an ONNX graph.
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from deepcam_jax.errors import InputError
from deepcam_jax.images import color
from deepcam_jax.images.image import GRAY, RGB, Roles, band_roles
from deepcam_jax.images.ranges import UNIT, Range
from deepcam_jax.model.architecture import Architecture
from deepcam_jax.model.operations import Map, Values, regrouped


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

    def prepare(self, inputs: Values) -> Values:
        return inputs

    def prepare_targets(self, targets: Values) -> Values:
        return self.prepare(targets)

    def prepare_pair(self, inputs: Values, targets: Values) -> tuple[Values, Values]:
        return self.prepare(inputs), self.prepare_targets(targets)

    def prepare_neighbour(self, inputs: Values) -> Values:
        """`prepare`, without any guides."""
        return self.prepare(inputs)

    def undo(self, outputs: Values, inputs: Values, bypass: Map) -> Values:
        """The inverse of `prepare_targets`. `bypass` takes any inputs round the network."""
        return outputs

    def around(self, inner: Map, inputs: Values, bypass: Map) -> Values:
        """The output of `inner`, which is the later steps and the network, with this step done."""
        return self.undo(inner(self.prepare(inputs)), inputs, bypass)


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

    def passed_on(self, inputs: Values) -> Values:
        """The output of a network that changes nothing."""
        return (
            inputs if self.inputs == self.outputs else self.outputs.from_unit(self.prepare(inputs))
        )

    def for_type(self, dtype: np.dtype) -> "Normalization":
        """The step for inputs that hold the same numbers in another type."""
        factor = color.white_of(self.input_type or dtype) / color.white_of(dtype)
        inputs, outputs = (Range.of(*np.multiply(x, factor)) for x in (self.inputs, self.outputs))
        return Normalization(
            inputs, self.outputs if self.output_type else outputs, dtype.name, self.output_type
        )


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


Steps = tuple[Step, ...]


def channel_steps(scale: int, channels: int, outputs: int, knows_color: bool = True) -> Steps:
    """The steps by which a network of these sizes takes images with other channels."""
    if channels == outputs == 1:
        from_color = Luma() if scale > 1 else Opponent()
        return (from_color, ChannelsApart()) if knows_color else (ChannelsApart(),)
    if channels == outputs == 3:
        return (ChannelsApart(unless=3), GrayAsColor()) if scale > 1 else (GrayAsColor(),)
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


def prepared_pair(steps: Steps, inputs: Values, targets: Values) -> tuple[Values, Values]:
    return functools.reduce(lambda pair, step: step.prepare_pair(*pair), steps, (inputs, targets))


def fitted_steps(steps: Steps, sample: Callable[[], Values]) -> Steps:
    """Each step, fitted to what the earlier ones make of an image's sample."""
    done: Steps = ()
    for step in steps:
        done += (step.fitted(lambda earlier=done: prepared(earlier, sample())),)  # type: ignore
    return done


def run_steps(steps: Steps, inputs: Values, network: Map, bypass: Map) -> Values:
    """The output for `inputs`: each fitted step, then the network, and then each step undone."""
    if not steps:
        return network(inputs)
    return steps[0].around(lambda x: run_steps(steps[1:], x, network, bypass), inputs, bypass)
