"""Priors, which the solver knows by their proximal steps."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from deepcam_jax.analysis.operators import correlate
from deepcam_jax.errors import InputError
from deepcam_jax.model.denoiser import denoise

_STRENGTH = 0.8  # chosen by deblurring held-out training images


class Prior(Protocol):
    """A penalty R(x), as a pytree. Its `state` lets one proximal step start from the last."""

    def init(self, signal: Array) -> Any:
        """The first state."""

    def prox(self, signal: Array, step: ArrayLike, state: Any) -> tuple[Array, Any]:
        """Nearly the x that minimises ½‖x - signal‖² + step · R(x), and the next state."""


class Filters(NamedTuple):
    """The analysis prior R(x) = Σⱼ λⱼ ‖ωⱼ * x‖₁, on a signal that is mirrored at its edges.

    With a `knee` ε, each absolute value z becomes ε log(1 + z / ε). That is not convex, but it
    spares strong edges.
    """

    filters: ArrayLike  # [count, *filter_shape], such as `convgoal`'s `point`, reshaped
    weight: ArrayLike  # λ, in the signal's units: one for all filters, or one for each
    knee: ArrayLike = math.inf

    def responses(self, signal: Array) -> Array:
        count, *shape = jnp.shape(self.filters)
        if len(shape) != signal.ndim:
            cause = f"the filters have shape {(count, *shape)}, and the signal {signal.shape}"
            raise InputError(f"{cause}; reshape them to [count, *filter_shape]")
        padded = jnp.pad(signal, [((side - 1) // 2, side // 2) for side in shape], "symmetric")
        return correlate(jnp.reshape(self.filters, (count, -1)), padded, tuple(shape))

    def init(self, signal: Array) -> Array:
        return jnp.zeros_like(self.responses(signal))

    def prox(
        self, signal: Array, step: ArrayLike, state: Array, iterations: int = 4
    ) -> tuple[Array, Array]:
        """By projected gradients on the dual (Chambolle, 2004), whose variables are the state.

        A few iterations do inside `solve`. From a first state it takes some hundreds.
        """
        axes = range(1, signal.ndim + 1)
        spectra = jnp.fft.fftn(self.filters, [4 * n for n in jnp.shape(self.filters)[1:]], axes)
        rate = 1 / (step * jnp.max(jnp.sum(jnp.abs(spectra) ** 2, axis=0)))  # 1 / (step ‖H‖²)

        def primal(dual: Array) -> Array:
            return signal - step * jax.linear_transpose(self.responses, signal)(dual)[0]

        # The logarithm is replaced by its tangent at the last estimate (Candès et al., 2008).
        weights = jnp.expand_dims(jnp.ravel(jnp.asarray(self.weight)), axes)
        limit = weights / (1 + jnp.abs(self.responses(primal(state))) / self.knee)

        def ascend(_: int, dual: Array) -> Array:
            return jnp.clip(dual + rate * self.responses(primal(dual)), -limit, limit)

        state = lax.fori_loop(0, iterations, ascend, state)
        return primal(state), state


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Denoiser:
    """The plug-and-play prior (Venkatakrishnan et al., 2013): a denoiser as the proximal step.

    `sigma` is the deviation of the measurements' noise; where they have none, give 2% of their
    range. `function` is called as `denoise` is.
    """

    sigma: ArrayLike
    function: Callable[..., Array] = dataclasses.field(default=denoise, metadata={"static": True})

    def init(self, signal: Array) -> None:
        return None

    def prox(self, signal: Array, step: ArrayLike, state: None) -> tuple[Array, None]:
        level = _STRENGTH * self.sigma * jnp.sqrt(step)
        return self.function(signal[None], level)[0], None
