"""Linear inverse problems: operators with their adjoints, priors, and one solver over both.

Everything here is a pure function or a pytree, so it works under `jit`, `vmap` and `grad`.
"""

from deepcam_jax.inverse.operators import Blur, Downsample, Mask, Operator
from deepcam_jax.inverse.priors import Denoiser, Filters, Prior
from deepcam_jax.inverse.solver import solve

__all__ = ["Blur", "Denoiser", "Downsample", "Filters", "Mask", "Operator", "Prior", "solve"]
