import jax
import jax.numpy as jnp
import numpy as np
import pytest

from deepcam_jax import InputError
from deepcam_jax.analysis import convgoal, objectives, problem

RNG = np.random.default_rng(0)
ATOMS, BATCH = RNG.normal(size=(3, 6)) / 4, problem.Batch(*RNG.normal(size=(3, 6, 20)))
GEOMETRY = problem.Geometry(np.eye(6)[:3, None], np.eye(6))
WEIGHTS = problem.Weights(7.0, 2.0, 3.0, 5.0)


def value(terms=None, squared=False):
    total = jax.jit(lambda x: problem.objective(x, BATCH, GEOMETRY, WEIGHTS, squared, terms))
    return float(total(ATOMS))


@pytest.mark.parametrize("squared", [False, True])
def test_terms_are_summed_replaced_added_and_dropped(squared):
    @jax.jit
    def parts(atoms):
        return (
            objectives.sparsity(atoms, BATCH.samples, 7.0, squared),
            2 * objectives.log_determinant(atoms, GEOMETRY.duals),
            3 * objectives.log_barrier(atoms),
            5 * objectives.joint_sparsity(atoms, *BATCH[1:], 7.0, squared),
        )

    def wrapped(*arguments):
        return 10 * problem.TERMS["sparsity"](*arguments)

    g, h, barrier, p = map(float, parts(ATOMS))
    changes = {"sparsity": wrapped, "log_barrier": None, "mine": lambda *arguments: 4.0}
    assert value(squared=squared) == pytest.approx(g + h + barrier + p, rel=1e-5)
    assert value(changes, squared) == pytest.approx(10 * g + h + p + 4, rel=1e-5)


def test_a_term_is_not_served_from_the_cache_once_a_value_that_it_reads_has_changed():
    terms = dict.fromkeys(problem.TERMS) | {"pull": lambda atoms, *rest: sign * atoms[0, 0]}
    for sign in (1.0, -1.0):
        point = problem.solve(ATOMS, BATCH, GEOMETRY, WEIGHTS, terms=terms).point
        assert float(point[0, 0]) == pytest.approx(-sign, abs=1e-3)


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ({"sparsty": None}, "did you mean 'sparsity'"),
        ({"sparsity": 0.1}, "must be None or a function"),
        ({"ipad.sparsity": None}, "cannot name a term"),
        ([jnp.sum], "mapping"),
        (dict.fromkeys(problem.TERMS), "nothing to minimise"),
        ({"mine": lambda atoms, *rest: atoms[0]}, r"scalar, not shape \(6,\)"),
        ({"mine": lambda *arguments: None}, "scalar, not None"),
    ],
)
def test_bad_terms_are_refused(terms, cause):
    with pytest.raises(InputError, match=cause):
        value(terms)


@pytest.mark.parametrize(
    ("changes", "cure"),
    [
        ({"terms": {"mine": lambda atoms: 0}}, "atoms, batch, geometry, weights"),
        ({"terms": {"mine": lambda atoms, batch, *_: atoms @ batch.residuals}}, "cad.NAME"),
        ({"terms": {"mine": lambda atoms, *_: np.linalg.norm(atoms)}}, "jax.numpy"),
        ({"beta_rule": lambda *vectors: None}, "must return a scalar"),
        ({"beta_rule": lambda gradient, *_: max(gradient.sum(), 0)}, "jax.numpy"),
    ],
)
def test_a_mistake_inside_a_function_is_named(changes, cure):
    with pytest.raises(InputError, match=cure):
        convgoal(np.random.default_rng(0).normal(size=100), 1, 2, **changes)
