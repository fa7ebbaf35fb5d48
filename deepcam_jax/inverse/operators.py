"""Linear operators on one signal, of any number of axes."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike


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

    `boundary` is how the signal goes on beyond its edges: "wrap", "symmetric" or "constant".
    """

    kernel: ArrayLike
    boundary: str = dataclasses.field(default="wrap", metadata={"static": True})

    def __call__(self, signal: Array) -> Array:
        sides, others = np.shape(self.kernel), signal.ndim - np.ndim(self.kernel)
        axes, is_padded = range(len(sides)), self.boundary != "wrap"
        margins = [(side // 2 * is_padded,) * 2 for side in sides]
        padded = jnp.pad(signal, [*margins, *[(0, 0)] * others], self.boundary)
        shape = padded.shape[: len(sides)]
        taps = np.ix_(*((np.arange(n) - n // 2) % m for n, m in zip(sides, shape, strict=True)))
        transfer = jnp.fft.rfftn(jnp.zeros(shape, signal.dtype).at[taps].add(self.kernel))
        spectrum = jnp.fft.rfftn(padded, axes=axes) * transfer[..., *[None] * others]
        inside = (slice(x, x + n) for (x, _), n in zip(margins, signal.shape, strict=False))
        return jnp.fft.irfftn(spectrum, shape, axes)[*inside]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mask(Operator):
    """Keeps the values where `known` is true, and sets the others to zero."""

    known: ArrayLike

    def __call__(self, signal: Array) -> Array:
        return jnp.where(self.known, signal, 0)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Downsample(Operator):
    """The mean of each block whose side is `factor` along the first `axes` axes, as in binning."""

    factor: int
    axes: int = 2

    def __call__(self, signal: Array) -> Array:
        split = [
            n for side in signal.shape[: self.axes] for n in (side // self.factor, self.factor)
        ]
        blocks = signal.reshape(*split, *signal.shape[self.axes :])
        return blocks.mean(tuple(range(1, 2 * self.axes, 2)))

    def input_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return *(side * self.factor for side in shape[: self.axes]), *shape[self.axes :]
