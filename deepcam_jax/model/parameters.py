"""A model's arrays, and the model that holds them."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Float

from deepcam_jax.errors import InputError
from deepcam_jax.images.image import SAMPLE_TYPES, band_roles
from deepcam_jax.images.ranges import UNIT, Range
from deepcam_jax.model.architecture import Architecture
from deepcam_jax.model.context import Context
from deepcam_jax.model.local import Neighbours, Residual, local_steps
from deepcam_jax.model.measured.steps import KeepLight, NoiseMaps, NoiseScaling
from deepcam_jax.model.preprocessing import (
    Normalization,
    Opponent,
    Step,
    Steps,
    channel_steps,
    for_channels,
)

# Models live on the host between compiled steps, so either kind of array may hold a parameter.
Tensor = Array | np.ndarray
Provenance = tuple[Mapping[str, Any], ...]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class OneSided:
    """In place of λ: max(z, 0) for all but the first `ipad` atoms. It has nothing to learn."""

    ipad: int

    def floors(self, atoms: int) -> np.ndarray:
        """The least response that each atom passes on."""
        return np.where(np.arange(atoms) < self.ipad, np.finfo("f").min, 0).astype(np.float32)


class Layer(NamedTuple):
    """An analysis dictionary Ωᵢ and its soft thresholds λᵢ."""

    atoms: Float[Tensor, "m p p c"]
    thresholds: Any  # Float[Tensor, " m"], or `OneSided`

    @property
    def pooling(self) -> int:
        """The scale at which it works. Its type says so, since that is static under `jit`."""
        return next(side for side, kind in LAYER_TYPES.items() if type(self) is kind)


class HalfScaleLayer(Layer): ...


class QuarterScaleLayer(Layer): ...


class EighthScaleLayer(Layer): ...


LAYER_TYPES = {1: Layer, 2: HalfScaleLayer, 4: QuarterScaleLayer, 8: EighthScaleLayer}


def as_layers(arrays: Iterable[Sequence[Any]], pooling: Sequence[int]) -> tuple[Layer, ...]:
    """From the atoms and the thresholds of each. An empty `pooling` makes a chain."""
    return tuple(
        LAYER_TYPES[pooling[i] if pooling else 1](*array) for i, array in enumerate(arrays)
    )


Layers = Sequence[Layer]


class Parameters(NamedTuple):
    """The layers and D, whose atom (c·s + i)·s + j makes sub-pixel (i, j) of channel c."""

    layers: tuple[Layer, ...]
    synthesis: Float[Tensor, "outputs p p c"]


def from_arrays(arrays: Sequence[Tensor], sizes: Architecture) -> Parameters:
    """The parameters that have these leaves."""
    *layers, synthesis = arrays
    if sizes.one_sided:
        pairs = zip(layers, map(OneSided, sizes.ipad_atoms), strict=True)
        return Parameters(as_layers(pairs, sizes.pooling), synthesis)
    halves = zip(layers[::2], layers[1::2], strict=True)
    return Parameters(as_layers(halves, sizes.pooling), synthesis)


def array_shapes(sizes: Architecture) -> dict[str, tuple[int, ...]]:
    """The name and the shape of each of a model's leaves."""
    shapes: dict[str, tuple[int, ...]] = {}
    for index, width in enumerate(sizes.widths):
        shapes[f"layers.{index}.atoms"] = sizes.atom_shape(index)
        if not sizes.one_sided:
            shapes[f"layers.{index}.thresholds"] = (width,)
    return shapes | {"synthesis": sizes.synthesis_shape}


def named_arrays(parameters: Parameters) -> Iterator[tuple[str, Tensor]]:
    for index, layer in enumerate(parameters.layers):
        yield f"layers.{index}.atoms", layer.atoms
        if not isinstance(layer.thresholds, OneSided):
            yield f"layers.{index}.thresholds", layer.thresholds
    yield "synthesis", parameters.synthesis


@dataclasses.dataclass(frozen=True)
class _Description:
    """The static part of a model. Records cannot be hashed, so they are only compared."""

    architecture: Architecture
    provenance: Provenance = dataclasses.field(hash=False)
    steps: Steps


class Levels(NamedTuple):
    """The fields of a model's `Normalization`, and the deviation of any `NoiseScaling`."""

    inputs: Range = UNIT
    outputs: Range = UNIT
    input_type: str | None = None
    output_type: str | None = None
    noise: float = 0.0


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A DeepCAM, as a pytree whose leaves are those of `parameters`.

    `provenance` says how it was made: one JSON-like record for each run. `steps` prepare an image
    for the network. By default they only adapt its channels.
    """

    architecture: Architecture
    parameters: Parameters = dataclasses.field(repr=False)
    provenance: Provenance = dataclasses.field(default=(), repr=False)
    steps: Steps = dataclasses.field(default=None, repr=False)  # type: ignore[arg-type]

    def __post_init__(self) -> None:
        if self.steps is None:
            sizes = self.architecture
            steps = channel_steps(sizes.scale, sizes.channels, sizes.output_channels)
            steps += local_steps(Neighbours(max(sizes.guides - 1, 0))) if sizes.one_sided else ()
            object.__setattr__(self, "steps", steps)

    def step[AnyStep: Step](self, kind: type[AnyStep]) -> AnyStep | None:
        return next((step for step in self.steps if isinstance(step, kind)), None)

    @property
    def levels(self) -> Levels:
        """How the values of a picture relate to the [0, 1] in which the parameters work."""
        ranges, scaling = self.step(Normalization) or Normalization(), self.step(NoiseScaling)
        return Levels(**vars(ranges), noise=scaling.deviation if scaling else 0.0)

    @property
    def has_own_range(self) -> bool:
        """Whether it maps an image's values by what it learned, or by their noise."""
        return self.levels != Levels()

    @property
    def bands(self) -> int:
        """For a network of one channel that has a range for each of several bands, their number."""
        count = max(len(ends.black) for ends in (self.levels.inputs, self.levels.outputs))
        return count * (count > self.architecture.most_channels and not self.step(Opponent))

    @property
    def context(self) -> int:
        """How many slices or frames it sees on each side of a plane."""
        return step.count if (step := self.step(Context)) else 0

    @property
    def measures_noise(self) -> bool:
        return bool(self.step(NoiseScaling) or self.step(NoiseMaps))

    @property
    def takes_a_range(self) -> bool:
        """Whether it must be told an image's black and white, having learned on [0, 1]."""
        return not (self.has_own_range or self.measures_noise or self.architecture.one_sided)

    @property
    def scale(self) -> int:
        """The factor by which it enlarges, or 1."""
        return self.architecture.scale

    @property
    def parameter_count(self) -> int:
        """The number of its weights and thresholds."""
        return sum(array.size for array in jax.tree.leaves(self.parameters))

    def with_context(self, context: Context) -> "Model":
        """The model with this context. Atoms for new neighbours as yet make nothing of them."""
        old, sizes = self.step(Context) or Context(0), self.architecture
        if old.count == context.count and context.axis in (None, old.axis):
            return self
        added = (context.guides - old.guides) * sizes.channels
        sizes = dataclasses.replace(sizes, guides=sizes.guides + added)
        first, *rest = self.parameters.layers
        kept, pad = first.atoms[..., : sizes.input_width], first.atoms.__array_namespace__().pad
        atoms = pad(kept, [(0, 0)] * 3 + [(0, sizes.input_width - kept.shape[3])])
        parameters = self.parameters._replace(layers=(first._replace(atoms=atoms), *rest))
        steps = [step for step in self.steps if step != old]
        if context.count:
            steps.insert(len(steps) - bool(self.step(KeepLight) or sizes.one_sided), context)
        return Model(sizes, parameters, self.provenance, steps=tuple(steps))

    def for_lone_frames(self) -> "Model":
        """A one-sided model without its neighbours, which it can do without. Others cannot."""
        return self.with_context(Context(0)) if self.architecture.one_sided else self

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Parameters]], _Description]:
        children = [(jax.tree_util.GetAttrKey("parameters"), self.parameters)]
        return children, _Description(self.architecture, self.provenance, self.steps)

    @classmethod
    def tree_unflatten(cls, description: _Description, children: Sequence[Parameters]) -> Self:
        return cls(parameters=children[0], **vars(description))


def check_model(model: Model) -> None:
    """Raises unless the arrays are finite and have the shapes that the architecture gives."""
    architecture = model.architecture
    if len(model.parameters.layers) != architecture.depth:
        raise InputError(f"the model's architecture calls for {architecture.depth} layers")
    if tuple(layer.pooling for layer in model.parameters.layers) != architecture.poolings:
        raise InputError("the model's layers are not at the scales that its architecture gives")
    if any(
        isinstance(x.thresholds, OneSided) != architecture.one_sided
        for x in model.parameters.layers
    ):
        raise InputError("the model's thresholds are not of the kind that its architecture gives")
    shapes = array_shapes(architecture).values()
    for (name, array), shape in zip(named_arrays(model.parameters), shapes, strict=True):
        values = np.asarray(array)
        if values.shape != shape:
            raise InputError(f"{name} has shape {values.shape}, but the architecture says {shape}")
        if not np.isfinite(values).all():
            where = np.argwhere(~np.isfinite(values))[0].tolist()
            raise InputError(f"the model has NaN or infinity in {name} at {where}")
        if name.endswith("thresholds") and (values < 0).any():
            raise InputError(f"the model has a negative value in {name}")
    _check_steps(model)


def _check_steps(model: Model) -> None:
    levels, sizes = model.levels, model.architecture
    for_channels(model.steps, band_roles(sizes.channels), sizes)
    if sizes.channels * sum(step.guides for step in model.steps) != sizes.guides:
        raise InputError(f"the model's steps do not make the {sizes.guides} guides that it reads")
    if model.step(KeepLight) and (model.steps[-1] != KeepLight() or not model.step(NoiseMaps)):
        raise InputError("the step KeepLight must come last, after NoiseMaps")
    if sizes.one_sided != (model.steps[-1:] == (Residual(),)):
        raise InputError("the step Residual must come last in a one-sided model, and in no other")
    for black, white in (levels.inputs, levels.outputs):
        if not (len(black) == len(white) > 0 and np.isfinite([black, white]).all()):
            raise InputError("the model's ranges need a finite black and white for each channel")
        if not np.subtract(white, black).all():
            raise InputError("the model has a range whose black is its white")
    if {levels.input_type, levels.output_type} - {None, *SAMPLE_TYPES}:
        raise InputError(f"the model's sample types must be among {', '.join(SAMPLE_TYPES)}")
    if not 0 <= levels.noise < np.inf or (levels.noise and sizes.scale * sizes.most_channels > 1):
        raise InputError("only a model of one channel, at scale 1, can be matched to the noise")
