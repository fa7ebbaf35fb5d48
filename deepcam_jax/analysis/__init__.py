"""Convolutional analysis dictionary learning, for signals of any number of dimensions.

`convgoal` is the paper's Algorithm 1. The modules named here are its parts, and are public too.
"""

from deepcam_jax.analysis import (
    closed_forms,
    conjugate_gradient,
    manifold,
    objectives,
    operators,
    problem,
    subspaces,
    toeplitz,
)
from deepcam_jax.analysis._convgoal import convgoal
from deepcam_jax.analysis.conjugate_gradient import Solution, Status

__all__ = [
    "Solution",
    "Status",
    "closed_forms",
    "conjugate_gradient",
    "convgoal",
    "manifold",
    "objectives",
    "operators",
    "problem",
    "subspaces",
    "toeplitz",
]
