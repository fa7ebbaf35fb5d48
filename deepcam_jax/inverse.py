"""Linear inverse problems, as pure functions and pytrees: operators, priors, and one solver."""

import dataclasses
import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.signal import fftconvolve
from jax.scipy.sparse.linalg import cg
from jax.typing import ArrayLike

from deepcam_jax.analysis.operators import correlate
from deepcam_jax.errors import InputError
from deepcam_jax.images import color
from deepcam_jax.model.forward import apply
from deepcam_jax.model.operations import box_mean
from deepcam_jax.model.parameters import Model
from deepcam_jax.model.shipped import load

_STRENGTH, _CG_ITERATIONS, _DUAL_ITERATIONS = 0.9, 12, 4  # chosen on held-out training images
_MOST_DETAIL, _MOST_SWING = 2.5, 30  # what the network has learned, in deviations of the noise


@jax.tree_util.register_static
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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Blur(Operator):
    """Convolution of the first axes with a kernel, whose centre is at `shape // 2`.

    By default nothing is assumed beyond the edges, so the result lacks a margin, which `solve`
    gives back. Any other `boundary` is a mode of `jnp.pad`, such as "wrap", and keeps the size.
    """

    kernel: ArrayLike
    boundary: str = dataclasses.field(default="valid", metadata={"static": True})

    def __call__(self, signal: Array) -> Array:
        if self.boundary != "valid":
            sides = (*jnp.shape(self.kernel), *[1] * signal.ndim)[: signal.ndim]
            signal = jnp.pad(signal, [((n - 1) // 2, n // 2) for n in sides], self.boundary)
        return fftconvolve(signal, _along_first_axes(self.kernel, signal), "valid")

    def input_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        margins = (n - 1 for n in jnp.shape(self.kernel) if self.boundary == "valid")
        return tuple(side + next(margins, 0) for side in shape)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mask(Operator):
    """Keeps the values where `known` is true along the first axes, and sets the others to zero."""

    known: ArrayLike

    def __call__(self, signal: Array) -> Array:
        if (shape := jnp.shape(self.known)) != signal.shape[: len(shape)]:
            raise InputError(f"a mask of {shape} does not fit a signal of {signal.shape}")
        return jnp.where(_along_first_axes(self.known, signal), signal, 0)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Downsample(Operator):
    """The mean of each block whose side is `factor` along the first `axes` axes, as in binning."""

    factor: int
    axes: int = 2

    def __call__(self, signal: Array) -> Array:
        if signal.ndim < self.axes or any(n % self.factor for n in signal.shape[: self.axes]):
            raise InputError(f"{self.factor} does not divide {self.axes} sides of {signal.shape}")
        block = (self.factor,) * self.axes + (1,) * (signal.ndim - self.axes)
        return lax.reduce_window(signal / math.prod(block), 0.0, lax.add, block, block)

    def input_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return *(side * self.factor for side in shape[: self.axes]), *shape[self.axes :]


def _along_first_axes(values: ArrayLike, signal: Array) -> Array:
    if len(shape := jnp.shape(values)) > signal.ndim or any(map(int.__gt__, shape, signal.shape)):
        raise InputError(f"{shape} is longer, or has more axes, than a signal of {signal.shape}")
    return jnp.expand_dims(values, range(len(shape), signal.ndim))


class Prior(Protocol):
    """A penalty R(x), as a pytree. A `state`, at first zero, lets a step start from the last."""

    def prox(self, signal: Array, step: ArrayLike, state: Any) -> tuple[Array, Any]:
        """Nearly the x that minimises ½‖x - signal‖² + step · R(x), and the next state."""


class Filters(NamedTuple):
    """The analysis prior R(x) = Σⱼ λⱼ ‖ωⱼ * x‖₁, on a signal that is mirrored at its edges.

    With a `knee` ε > 0, each absolute value z becomes ε log(1 + z / ε), which spares strong edges.
    """

    filters: ArrayLike  # [count, *filter_shape], such as `convgoal`'s `point`, reshaped
    weight: ArrayLike  # λ, in the signal's units: one for all filters, or one for each
    knee: ArrayLike = math.inf

    def responses(self, signal: Array) -> Array:
        count, *shape = jnp.shape(self.filters)
        if len(shape) != signal.ndim:
            raise InputError(f"reshape the filters to [count] and {signal.ndim} axes more")
        padded = jnp.pad(signal, [((side - 1) // 2, side // 2) for side in shape], "symmetric")
        return correlate(jnp.reshape(self.filters, (count, -1)), padded, tuple(shape))

    def prox(self, signal: Array, step: ArrayLike, state: Array) -> tuple[Array, Array]:
        """A few projected gradients on the dual (Chambolle, 2004), which is the state."""
        axes, state = range(1, signal.ndim + 1), state + jnp.zeros_like(self.responses(signal))
        spectra = jnp.fft.fftn(self.filters, [4 * n for n in jnp.shape(self.filters)[1:]], axes)
        rate = 1 / (step * jnp.max(jnp.sum(jnp.abs(spectra) ** 2, axis=0)))  # 1 / (step ‖H‖²)

        def primal(dual: Array) -> Array:
            return signal - step * jax.linear_transpose(self.responses, signal)(dual)[0]

        # The logarithm is replaced by its tangent at the last estimate (Candès et al., 2008).
        weights = jnp.expand_dims(jnp.ravel(jnp.asarray(self.weight)), axes)
        limit = weights / (1 + jnp.abs(self.responses(primal(state))) / self.knee)
        for _ in range(_DUAL_ITERATIONS):
            state = jnp.clip(state + rate * self.responses(primal(state)), -limit, limit)
        return primal(state), state


@jax.jit
def denoise(images: ArrayLike, sigma: ArrayLike) -> Array:
    """Removes white Gaussian noise of a known strength. Pure: for `jit`, `vmap` and `grad`.

    Args:
        images: [batch, height, width], or that with channels last, in any units. Three are RGB.
        sigma: the noise's standard deviation in those units: one, or one for each image.
    """
    values, sigma = jnp.asarray(images, jnp.result_type(images, float)), jnp.asarray(sigma)
    lacks_batch = values.ndim == 3 and values.shape[2] <= 4 < values.shape[1]
    if values.ndim not in (3, 4) or lacks_batch or sigma.size not in (1, len(values)):
        cause = f"and one sigma or one each, not shapes {values.shape} and {sigma.shape}"
        raise InputError(f"`denoise` takes a batch of pictures, such as image[None], {cause}")
    model, stack = load("denoise"), values.reshape(*values.shape[:3], -1)
    network = Model(model.architecture, model.parameters, steps=())  # which measures no noise
    mixing = color.OPPONENT if stack.shape[3] == 3 else jnp.eye(stack.shape[3])
    with jax.default_matmul_precision("highest"):
        planes = (stack - box_mean(box_mean(stack, 27), 27)) @ mixing.T
        energy = ((planes - box_mean(planes, 3)) / _MOST_DETAIL) ** 2 + (planes / _MOST_SWING) ** 2
        # Where the picture is cleaner than any that the network saw, it is treated as if it had
        # more noise, and then changed in proportion to the variance, by Tweedie's formula.
        variance = jnp.reshape(sigma, (-1, 1, 1, 1)) ** 2
        treated = jnp.sqrt(jnp.maximum(variance, box_mean(box_mean(energy, 9), 9)) + 1e-24)
        scaled = planes * (model.levels.noise / treated)
        each = jax.vmap(lambda x: apply(network, x), in_axes=3, out_axes=3)
        change = (each(scaled) - scaled) * (variance / treated / model.levels.noise)
        return values + (change @ mixing).reshape(values.shape)


class Denoiser(NamedTuple):
    """The plug-and-play prior (Venkatakrishnan et al., 2013): `denoise` as the proximal step."""

    sigma: ArrayLike  # the deviation of the measurements' noise, or else 2% of their range

    def prox(self, signal: Array, step: ArrayLike, state: Any) -> tuple[Array, Any]:
        return denoise(signal[None], _STRENGTH * self.sigma * jnp.sqrt(step))[0], state


@jax.jit(static_argnames="iterations")
def solve(
    operator: Operator,
    measured: ArrayLike,
    prior: Prior,
    *,
    iterations: int = 30,
    penalties: tuple[float, float] = (0.01, 1),
) -> Array:
    """The x that minimises ½‖A x - y‖² + R(x), by ADMM (Boyd et al., 2011), for one signal y.

    ADMM's ρ rises between the two `penalties`, which are relative to the operator's gain.
    """
    back = operator.adjoint(measured)
    probes = jnp.ones_like(back), jax.random.normal(jax.random.key(0), back.shape, back.dtype)
    flat, rough = (jnp.mean(operator.adjoint(operator(x)) * x) for x in probes)
    start = jnp.full_like(back, back.mean() / flat)

    def step(state: tuple[Any, ...], rho: Array) -> tuple[tuple[Any, ...], None]:
        x, z, multiplier, prior_state = state

        def normal(v: Array) -> Array:
            return operator.adjoint(operator(v)) + rho * v

        residual = back + rho * z - multiplier - normal(x)
        x += cg(normal, residual, tol=1e-3, maxiter=_CG_ITERATIONS)[0]
        z, prior_state = prior.prox(x + multiplier / rho, 1 / rho, prior_state)
        return (x, z, multiplier + rho * (x - z), prior_state), None

    rhos = jnp.geomspace(*penalties, iterations, dtype=back.dtype) * jnp.sqrt(flat * rough)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(prior.prox, start, rhos[0], 0.0))
    return lax.scan(step, (start, start, *zeros), rhos)[0][1]
