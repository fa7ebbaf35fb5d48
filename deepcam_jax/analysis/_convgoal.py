"""ConvGOAL+ (Algorithm 1), from signals to filters."""

import logging
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from deepcam_jax.analysis import _sampling, problem, subspaces
from deepcam_jax.analysis.conjugate_gradient import BetaRule, Solution, Status, hybrid_beta
from deepcam_jax.analysis.manifold import Manifold
from deepcam_jax.analysis.toeplitz import Shape, as_shape
from deepcam_jax.errors import InputError

_LOG = logging.getLogger(__name__)
_SUPER_PATCH_VALUES = 2**23
_EQUAL_COSINE = 0.999


def _samples(
    stacks: _sampling.Stacks,
    filter_shape: Shape,
    super_shape: Shape,
    max_patches: int,
    center: bool,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """X_S as [count, *super_shape] and X as columns, in units of the patches' root mean square."""
    patches = _sampling.windows(stacks, filter_shape, max_patches, rng)
    size = math.prod(super_shape)
    count = max(_SUPER_PATCH_VALUES // size, 2 * size)
    super_patches = _sampling.windows(stacks, super_shape, count, rng.spawn(1)[0])
    dtype = jax.dtypes.canonicalize_dtype(np.result_type(np.float32, *{s.dtype for s in stacks}))
    if center:
        axes = tuple(range(1, patches.ndim))
        patches, super_patches = (
            x - x.mean(axes, float, keepdims=True) for x in (patches, super_patches)
        )
    peak = max(patches.max(), -patches.min())
    if not (peak and super_patches.any()):
        raise InputError("every patch drawn is flat; cut the signals down to where they are not")
    unit = peak * np.sqrt(np.mean(np.square(patches / peak)))  # squares alone could overflow
    columns = patches.reshape(len(patches), -1).T
    return (super_patches / unit).astype(dtype), (columns / unit).astype(dtype)


def _as_rows(start: ArrayLike, count: int, filter_shape: Shape) -> np.ndarray:
    shapes = (count, *filter_shape), (count, math.prod(filter_shape))
    if np.shape(start) not in shapes:
        raise InputError(f"start has shape {np.shape(start)}, and needs {shapes[0]} or {shapes[1]}")
    rows = np.reshape(start, shapes[1])
    if not (np.isfinite(rows).all() and rows.any(axis=1).all()):
        raise InputError("each filter of start must be finite, and not all zero")
    return rows


def _with_true_status(solution: Solution) -> Solution:
    atoms = np.asarray(solution.point)
    is_equal = np.abs(np.triu(atoms @ atoms.T, k=1)) > _EQUAL_COSINE
    if solution.status == Status.NOT_FINITE:
        _LOG.warning(
            "the objective or its gradient is not finite, so the filters are only the start"
        )
    elif is_equal.any():
        _LOG.warning(
            "filters %d and %d are equal; ask for fewer, or raise rank_weight or barrier_weight",
            *np.argwhere(is_equal)[0],
        )
        return solution._replace(status=jnp.full_like(solution.status, Status.EQUAL_FILTERS))
    return solution


def convgoal(
    signals: ArrayLike | Sequence[ArrayLike],
    atom_count: int,
    filter_shape: int | Shape,
    *,
    sharpness: float | None = None,
    rank_weight: float | None = None,
    barrier_weight: float | None = None,
    center: bool = True,
    squared: bool = False,
    averaging: bool = True,
    max_iterations: int = 100,
    max_patches: int = 100_000,
    super_patch_shape: int | Shape | None = None,
    terms: problem.TermChanges | None = None,
    beta_rule: BetaRule = hybrid_beta,
    start: ArrayLike | None = None,
    manifold: Manifold | None = None,
    seed: int = 0,
) -> Solution:
    """Learns filters whose responses to `signals` are sparse and lose no information: ConvGOAL+.

    The signals are sampled, so memory does not grow with them, and are scaled to a root mean square
    of one, so their magnitude does not matter.

    Args:
        signals: one whole signal, a stack of them as `[count, *signal_shape]`, or a list of them.
            Patches that are cut already are such a stack: `[count, *filter_shape]`.
        atom_count: m, the number of filters.
        filter_shape: one side for each axis of a signal. Along an axis of channels, give them all.
        sharpness: ν. The default is the paper's, 10 n for filters of n taps.
        rank_weight: κ. The default, 2, suits a prior. The paper's for IPAD is 100 m, which
            puts information first.
        barrier_weight: υ. The default is m / 20, and the paper's is 0.01 m.
        center: take each patch's mean off, so that the filters sum to zero, and a prior has no
            opinion on brightness. The paper does not.
        squared: use the squared form of the sparsity term.
        averaging: apply the paper's P to each gradient.
        max_iterations: the most steps of conjugate gradient.
        max_patches: the most small patches to sparsify; they are drawn from the signals.
        super_patch_shape: the window on which no information may be lost. By default it is up to
            four filters a side, or a whole signal where there are many small ones.
        terms: changes to `problem.TERMS`; see `problem.chosen_terms`.
        beta_rule: as for `conjugate_gradient.minimize`.
        start: the filters to begin with, as `[atom_count, *filter_shape]` or as flat rows. The
            default is Gaussian.
        manifold: the feasible set, with the methods of `manifold.Spheres`, which is the default.
        seed: for the draws and for the Gaussian start.

    Returns:
        The solution, whose `point` holds one flattened filter in each row.
    """
    if min(atom_count, max_patches) < 1:
        raise InputError("atom_count and max_patches must be 1 or more")
    problem.warn_of_near_misses(problem.chosen_terms(terms))
    filter_shape = as_shape(filter_shape)
    stacks = _sampling.as_stacks(signals, filter_shape)
    count, rows, *rest = stacks[0].shape
    if count == 1 and rest == [math.prod(filter_shape)] and rows > 10 * rest[0]:
        cure = f"reshape them to {[-1, *filter_shape]}, or give one image as image[None]"
        raise InputError(f"the rows of this array look like patches; {cure}")
    shape = as_shape(super_patch_shape or _sampling.super_patch_for(stacks, filter_shape))
    if not (
        _sampling.fits(filter_shape, shape)
        and _sampling.fits(shape, _sampling.smallest_shape(stacks))
    ):
        raise InputError(f"a super-patch of shape {shape} must hold a filter and fit every signal")

    rng, taps = np.random.default_rng(seed), math.prod(filter_shape)
    first_rows = None if start is None else _as_rows(start, atom_count, filter_shape)
    super_patches, patches = _samples(stacks, filter_shape, shape, max_patches, center, rng)
    directions, rank = subspaces.principal_directions(super_patches.reshape(-1, math.prod(shape)).T)
    rank = subspaces.reachable_rank(directions[:rank], atom_count, shape, filter_shape)
    weights = problem.Weights(
        float(10 * taps if sharpness is None else sharpness),
        float(2 if rank_weight is None else rank_weight),
        float(atom_count / 20 if barrier_weight is None else barrier_weight),
    )
    atoms = rng.normal(size=(atom_count, taps)) if first_rows is None else first_rows
    solution = problem.solve(
        atoms.astype(patches.dtype),
        problem.Batch(patches),
        problem.convolutional_geometry(super_patches, patches, filter_shape, rank, averaging),
        weights,
        squared=squared,
        max_iterations=max_iterations,
        terms=terms,
        beta_rule=beta_rule,
        manifold=manifold,
    )
    return _with_true_status(solution)
