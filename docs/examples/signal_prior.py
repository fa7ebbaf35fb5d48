"""Learns a filter from one clean recording, and denoises another: ½‖x - y‖² + λ‖H x‖₁ is least."""

import numpy as np

from deepcam_jax.analysis import convgoal
from deepcam_jax.inverse import Filters, Operator, solve

rng = np.random.default_rng(0)
jumps = rng.normal(size=(2, 20_000)) * (rng.random((2, 20_000)) < 0.02)
example, clean = np.cumsum(jumps, axis=1)  # piecewise constant
noisy = clean + 0.2 * rng.normal(size=clean.shape)

filters = convgoal(example, atom_count=1, filter_shape=2).point
denoised = solve(Operator(), noisy, Filters(filters, weight=0.5))
print(f"the error falls from {np.std(noisy - clean):.3f} to {np.std(denoised - clean):.3f}")
