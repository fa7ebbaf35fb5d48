"""Linear operators on one signal, of any number of axes."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from deepcam_jax.errors import InputError


class Operator:
    """The identity. A subclass is a pytree that overrides `__call__`, and inherits its adjoint."""

    def __call__(self, signal: Array) -> Array:
        return signal

    def input_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of the signals whose measurements have this one."""
        return shape

    def adjoint(self, measured: ArrayLike) -> Array:
        """Aᵀ y, for which ⟨A x, y⟩ = ⟨x, Aᵀ y⟩."""
        values = jnp.asarray(measured, jnp.result_type(measured, float))
        like = jax.ShapeDtypeStruct(self.input_shape(values.shape), values.dtype)
        return jax.linear_transpose(self.__call__, like)(values)[0]


jax.tree_util.register_static(Operator)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Blur(Operator):
    """Convolution of the first axes with a kernel, whose centre is at `shape // 2`.

    By default nothing is assumed beyond the edges, as suits a photograph. The result then lacks a
    margin of `shape // 2` on each side, which `solve` gives back. Any other `boundary` is a mode of
    `jnp.pad`, such as "wrap" or "symmetric", and keeps the size.
    """

    kernel: ArrayLike
    boundary: str = dataclasses.field(default="valid", metadata={"static": True})

    def __call__(self, signal: Array) -> Array:
        signal, sides = jnp.asarray(signal) * 1.0, np.shape(self.kernel)
        if (others := signal.ndim - len(sides)) < 0:
            raise InputError(f"a kernel of {sides} has more axes than a signal of {signal.shape}")
        axes, margins = range(len(sides)), [n // 2 * (self.boundary != "wrap") for n in sides]
        if self.boundary != "valid":
            signal = jnp.pad(signal, [(x, x) for x in margins + [0] * others], self.boundary)
        shape = signal.shape[: len(sides)]
        taps = np.ix_(*((np.arange(n) - n // 2) % m for n, m in zip(sides, shape, strict=True)))
        transfer = jnp.fft.rfftn(jnp.zeros(shape, signal.dtype).at[taps].add(self.kernel))
        spectrum = jnp.fft.rfftn(signal, axes=axes) * transfer[..., *[None] * others]
        inside = (slice(x, side - x) for x, side in zip(margins, shape, strict=True))
        return jnp.fft.irfftn(spectrum, shape, axes)[*inside]

    def input_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        margins = (n // 2 * (self.boundary == "valid") for n in np.shape(self.kernel))
        return tuple(side + 2 * next(margins, 0) for side in shape)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mask(Operator):
    """Keeps the values where `known` is true along the first axes, and sets the others to zero."""

    known: ArrayLike

    def __call__(self, signal: Array) -> Array:
        if (shape := np.shape(self.known)) != signal.shape[: len(shape)]:
            raise InputError(f"a mask of {shape} does not fit a signal of {signal.shape}")
        return jnp.where(jnp.expand_dims(self.known, range(len(shape), signal.ndim)), signal, 0)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Downsample(Operator):
    """The mean of each block whose side is `factor` along the first `axes` axes, as in binning."""

    factor: int
    axes: int = 2

    def __call__(self, signal: Array) -> Array:
        if any(side % self.factor for side in signal.shape[: self.axes]):
            raise InputError(f"{self.factor} does not divide the sides of {signal.shape}")
        split = [
            n for side in signal.shape[: self.axes] for n in (side // self.factor, self.factor)
        ]
        blocks = signal.reshape(*split, *signal.shape[self.axes :])
        return blocks.mean(tuple(range(1, 2 * self.axes, 2)))

    def input_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return *(side * self.factor for side in shape[: self.axes]), *shape[self.axes :]
