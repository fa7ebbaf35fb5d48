"""A researcher's changes to the method: the terms of each objective, and the β rule."""

from typing import NamedTuple

from deepcam_jax.analysis import problem
from deepcam_jax.analysis.conjugate_gradient import BetaRule, hybrid_beta


class Solver(NamedTuple):
    """How one kind of dictionary is learned. It is a static argument of `jit`."""

    terms: problem.StaticChanges = ()
    beta_rule: BetaRule = hybrid_beta


class Method(NamedTuple):
    ipad: Solver = Solver()
    cad: Solver = Solver()
