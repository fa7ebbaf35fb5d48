"""Linear algebra that is safe on every back end."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

# GPUs and TPUs would otherwise round products to TF32 or bfloat16.
matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)


def unbatched_on_cpu(factorise: Callable[[jax.Array], Any]) -> Callable[[jax.Array], Any]:
    """Makes `vmap` loop over a function that calls LAPACK, on a CPU only.

    A batched LAPACK call holds one of XLA's threads while it waits for the others, so several at
    once, as on several CPU devices, can deadlock.
    """
    in_turn = jax.custom_batching.sequential_vmap(factorise)
    return lambda matrix: lax.platform_dependent(matrix, cpu=in_turn, default=factorise)
