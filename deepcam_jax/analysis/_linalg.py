"""Products at full precision, which GPUs and TPUs would otherwise round to TF32 or bfloat16."""

import functools

import jax.numpy as jnp
from jax import lax

matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)
