"""Learns a filter from one clean recording, and denoises another: ½‖x - y‖² + λ‖H x‖₁ is least."""

import jax
import jax.numpy as jnp
import numpy as np

from deepcam_jax.analysis import convgoal, operators

WEIGHT = 0.5  # λ
STEP = 0.5  # one over the number of filters times their taps, which is always safe

rng = np.random.default_rng(0)
jumps = rng.normal(size=(2, 20_000)) * (rng.random((2, 20_000)) < 0.02)
example, clean = np.cumsum(jumps, axis=1)  # piecewise constant
noisy = clean + 0.2 * rng.normal(size=clean.shape)

atoms = convgoal(example, atom_count=1, filter_shape=2, rank_weight=0.01).point


def dual_step(_, dual):
    estimate = noisy - operators.adjoint(atoms, dual, 2)
    return jnp.clip(dual + STEP * operators.correlate(atoms, estimate, 2), -WEIGHT, WEIGHT)


dual = jax.lax.fori_loop(0, 300, dual_step, jnp.zeros_like(operators.correlate(atoms, noisy, 2)))
denoised = noisy - operators.adjoint(atoms, dual, 2)
print(f"the error falls from {np.std(noisy - clean):.3f} to {np.std(denoised - clean):.3f}")
