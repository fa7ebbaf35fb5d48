"""The ConvGOAL+ problem: its data, its objective, and the compiled solver."""

import difflib
import functools
import logging
import operator
import types
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from deepcam_jax.analysis import objectives, subspaces, toeplitz
from deepcam_jax.analysis._linalg import matmul
from deepcam_jax.analysis._static import scalar_of, static_function
from deepcam_jax.analysis.conjugate_gradient import BetaRule, Solution, hybrid_beta, minimize
from deepcam_jax.analysis.manifold import Manifold, Spheres
from deepcam_jax.analysis.objectives import Atoms, Samples, Scalar
from deepcam_jax.errors import InputError, unknown

_LOG = logging.getLogger(__name__)


class Weights(NamedTuple):
    """ν, κ, υ and μ. They are traced, so a new value needs no new compilation."""

    sharpness: ArrayLike
    rank_weight: ArrayLike
    barrier_weight: ArrayLike
    joint_weight: ArrayLike = 0.0

    @property
    def squared(self) -> bool:
        """Whether the sparsity terms take their squared form. `objective` sets it."""
        return isinstance(self, _SquaredWeights)


class _SquaredWeights(Weights):
    """A type of its own, because a field would be traced, and the form must be static."""


class Geometry(NamedTuple):
    """What the data's subspaces ask of the atoms.

    Attributes:
        duals: R(wᵢ, n) for each vector of the basis W that the atoms must preserve.
        projector: onto the subspace that the atoms stay in.
        averaging: the paper's P, applied to each gradient, or None to leave it out.
    """

    duals: toeplitz.Duals
    projector: Float[Array | np.ndarray, "n n"]
    averaging: Float[Array, "n n"] | None = None


class Batch(NamedTuple):
    """Samples to sparsify. With Ŷ and E, the objective gains the joint sparsity term."""

    samples: Samples
    estimates: Samples | None = None
    residuals: Samples | None = None


def convolutional_geometry(
    signals: np.ndarray,
    patches: np.ndarray,
    filter_shape: toeplitz.Shape,
    rank: int,
    averaging: bool = True,
) -> Geometry:
    """W and V of Algorithm 1, on the host.

    Args:
        signals: super-patches, as `[count, *signal_shape]`. W is their first `rank` directions.
        patches: small patches, as columns. V is their null space.
        filter_shape: as many axes as a signal has.
        rank: the paper's K, which is how many directions of the signals to preserve.
        averaging: whether to include P.
    """
    basis = subspaces.principal_directions(signals.reshape(len(signals), -1).T)[0][:rank]
    duals = toeplitz.right_dual(basis, signals.shape[1:], filter_shape)
    averages = toeplitz.averaging_matrix(duals) if averaging else None
    arrays = (duals, subspaces.span_projector(patches), averages)
    return Geometry(*jax.tree.map(lambda array: array.astype(patches.dtype), arrays))


def _sparsity(atoms: Atoms, batch: Batch, geometry: Geometry, weights: Weights) -> Scalar:
    return objectives.sparsity(atoms, batch.samples, weights.sharpness, weights.squared)


def _log_determinant(atoms: Atoms, batch: Batch, geometry: Geometry, weights: Weights) -> Scalar:
    return objectives.log_determinant(atoms, geometry.duals) * weights.rank_weight


def _log_barrier(atoms: Atoms, batch: Batch, geometry: Geometry, weights: Weights) -> Scalar:
    return objectives.log_barrier(atoms) * weights.barrier_weight


def _joint_sparsity(atoms: Atoms, batch: Batch, geometry: Geometry, weights: Weights) -> Scalar:
    if batch.estimates is None or batch.residuals is None:
        return jnp.zeros((), atoms.dtype)
    value = objectives.joint_sparsity(
        atoms, batch.estimates, batch.residuals, weights.sharpness, weights.squared
    )
    return value * weights.joint_weight


Term = Callable[[Atoms, Batch, Geometry, Weights], Scalar]
TermChanges = Mapping[str, Term | None]
StaticChanges = tuple[tuple[str, Term | None], ...]

#: The paper's terms, by name. Each is `term(atoms, batch, geometry, weights)`.
TERMS: Mapping[str, Term] = types.MappingProxyType(
    {
        "sparsity": _sparsity,
        "log_determinant": _log_determinant,
        "log_barrier": _log_barrier,
        "joint_sparsity": _joint_sparsity,
    }
)


def chosen_terms(changes: TermChanges | None) -> dict[str, Term]:
    """`TERMS`, changed: a known name replaces a term, a new name adds one, and None drops one."""
    if not isinstance(changes, Mapping | None):
        raise InputError("terms takes a mapping from names to functions: {'sparsity': mine}")
    for name, term in (changes or {}).items():
        if not isinstance(name, str) or "." in name:
            raise InputError(
                f"{name!r} cannot name a term; use a word, which in `learn` and `sweep` may follow "
                "'ipad.' or 'cad.'"
            )
        if term is None and name not in TERMS:
            raise unknown("term", name, TERMS)
        if not (term is None or callable(term)):
            raise InputError(
                f"the term {name!r} must be None or a function of (atoms, batch, geometry, weights)"
            )
    terms = {name: term for name, term in {**TERMS, **(changes or {})}.items() if term is not None}
    if not terms:
        raise InputError("every term is dropped, which leaves nothing to minimise; keep one")
    return terms


def warn_of_near_misses(names: Iterable[str]) -> None:
    """A misspelt name adds a term where one was to be replaced."""
    for name in sorted(set(names) - TERMS.keys()):
        for near in difflib.get_close_matches(name.lower(), TERMS, n=1, cutoff=0.85):
            _LOG.warning("the term %r is added to %r, and does not replace it", name, near)


def static_changes(changes: TermChanges | None) -> StaticChanges:
    """Checked changes in a form that `jit` can hash, less those that change nothing."""
    terms = dict.fromkeys(TERMS) | chosen_terms(changes)
    return tuple(
        (name, None if term is None else static_function(term, name))
        for name, term in terms.items()
        if term is not TERMS.get(name)
    )


def term_values(
    atoms: Atoms,
    batch: Batch,
    geometry: Geometry,
    weights: Weights,
    squared: bool = False,
    terms: TermChanges | None = None,
) -> dict[str, Scalar]:
    """The value of each of `chosen_terms(terms)`, with its weight applied."""
    weights = _SquaredWeights(*weights) if squared else weights
    use = "it is given (atoms, batch, geometry, weights)"
    if batch.residuals is None:
        use += ", and only a CAD's batch has estimates and residuals; 'cad.NAME' reaches that alone"
    with jax.default_matmul_precision("highest"):
        return {
            name: scalar_of(term, (atoms, batch, geometry, weights), f"the term {name!r}", use)
            for name, term in chosen_terms(terms).items()
        }


def objective(
    atoms: Atoms,
    batch: Batch,
    geometry: Geometry,
    weights: Weights,
    squared: bool = False,
    terms: TermChanges | None = None,
) -> Scalar:
    """The sum of `term_values`.

    By default f = g + κ h + υ l (Eq. 17), and + μ p if the batch has estimates (Eq. 32).
    """
    values = term_values(atoms, batch, geometry, weights, squared, terms)
    return functools.reduce(operator.add, values.values())


@functools.partial(
    jax.jit, static_argnames=("squared", "max_iterations", "terms", "beta_rule", "manifold")
)
def _solve(
    start: Atoms,
    batch: Batch,
    geometry: Geometry,
    weights: Weights,
    tolerance: ArrayLike,
    *,
    squared: bool,
    max_iterations: int,
    terms: StaticChanges,
    beta_rule: BetaRule,
    manifold: Callable[[], Manifold] | None,
) -> Solution:
    averaging = geometry.averaging
    return minimize(
        lambda atoms: term_values(atoms, batch, geometry, weights, squared, dict(terms)),
        start,
        manifold() if manifold else Spheres(geometry.projector),
        max_iterations=max_iterations,
        tolerance=tolerance,
        beta_rule=beta_rule,
        precondition=None if averaging is None else lambda rows: matmul(rows, averaging),
    )


def solve(
    start: Atoms | np.ndarray,
    batch: Batch,
    geometry: Geometry,
    weights: Weights,
    tolerance: ArrayLike = 1e-6,
    *,
    squared: bool = False,
    max_iterations: int = 100,
    terms: TermChanges | None = None,
    beta_rule: BetaRule = hybrid_beta,
    manifold: Manifold | None = None,
) -> Solution:
    """The loop of Algorithm 1, on one batch. By default the atoms stay on `Spheres`.

    It compiles once for each choice of the keywords. Your own terms, rules and manifolds are traced
    at every call, unless you put the call under `jit`.
    """
    return _solve(
        start,
        batch,
        geometry,
        weights,
        tolerance,
        squared=squared,
        max_iterations=max_iterations,
        terms=static_changes(terms),
        beta_rule=static_function(beta_rule, "beta_rule"),
        manifold=None if manifold is None else lambda: manifold,  # which `jit` can hash
    )
