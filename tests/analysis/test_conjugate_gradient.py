import jax
import jax.numpy as jnp
import numpy as np
import pytest

from deepcam_jax import InputError
from deepcam_jax.analysis import Status, problem
from deepcam_jax.analysis.conjugate_gradient import init, minimize, steepest_beta, step
from deepcam_jax.analysis.manifold import Spheres

pytestmark = pytest.mark.usefixtures("float64")
RNG = np.random.default_rng(0)
SQUARE, START = RNG.normal(size=(12, 12)), RNG.normal(size=(3, 12))
MATRIX, MEAN_FREE = SQUARE + SQUARE.T, np.eye(12) - 1 / 12


def rayleigh(rows):
    return jnp.sum(rows @ MATRIX * rows)


@pytest.mark.parametrize("projector", [np.eye(12), MEAN_FREE], ids=["sphere", "subspace"])
def test_finds_the_least_eigenvalue_downhill_and_feasibly(projector):
    solution = minimize(rayleigh, START, Spheres(projector), max_iterations=300)
    assert solution.status == Status.CONVERGED
    assert solution.value == pytest.approx(
        3 * np.linalg.eigvalsh(projector @ MATRIX @ projector)[0]
    )
    assert (np.diff(solution.history) <= 0).all()
    np.testing.assert_allclose(np.linalg.norm(solution.point, axis=1), 1)
    np.testing.assert_allclose(solution.point @ projector, solution.point, atol=1e-12)


def test_conjugate_directions_beat_steepest_descent():
    def iterations(**options):
        ill_conditioned = lambda x: jnp.sum(x**2 * np.logspace(0, 3, 12))  # noqa: E731
        return minimize(
            ill_conditioned, START[:1], Spheres(np.eye(12)), max_iterations=3000, **options
        ).iterations

    assert 3 * iterations() < iterations(beta_rule=steepest_beta)


def test_a_loop_over_step_is_minimize():
    spheres, accepted = Spheres(MEAN_FREE), []
    state, take_step = init(START, spheres), jax.jit(lambda state: step(rayleigh, state, spheres))
    while state.iterations < 10:
        before, (state, info) = state.point, take_step(state)
        if info.is_accepted:
            accepted.append(info.value)
        else:
            np.testing.assert_array_equal(state.point, before)
    solution = minimize(rayleigh, START, spheres, max_iterations=10)
    np.testing.assert_allclose(accepted, solution.history)
    np.testing.assert_allclose(state.point, solution.point, atol=1e-9)


def test_a_beta_that_divides_by_zero_falls_back_on_steepest_descent():
    def infinite(gradient, preconditioned, change, direction):
        return jnp.vdot(gradient, gradient) / 0

    histories = [
        minimize(rayleigh, START, Spheres(MEAN_FREE), max_iterations=5, beta_rule=rule).history
        for rule in (infinite, steepest_beta)
    ]
    np.testing.assert_allclose(*histories)
    with pytest.raises(InputError, match="scalar"):
        minimize(rayleigh, START, Spheres(MEAN_FREE), beta_rule=lambda *rows: rows[0])


def test_a_start_at_the_optimum_converges_at_once():
    solution = minimize(rayleigh, np.linalg.eigh(MATRIX)[1].T[:1], Spheres(np.eye(12)))
    assert (solution.status, solution.iterations) == (Status.CONVERGED, 0)


def test_a_zero_step_converges():
    solution = minimize(rayleigh, START, Spheres(np.eye(12)), precondition=lambda rows: 0 * rows)
    assert solution.status == Status.CONVERGED
    assert np.isfinite(solution.point).all()


def test_a_line_search_that_fails_says_so_and_keeps_the_point():
    start = np.eye(12)[:1]
    solution = minimize(
        lambda x: jnp.where(x[0, 1] == 0, rayleigh(x), jnp.nan), start, Spheres(np.eye(12))
    )
    assert solution.status == Status.LINE_SEARCH_FAILED
    np.testing.assert_array_equal(solution.point, start)


def test_an_objective_that_is_not_finite_is_reported():
    assert (
        minimize(lambda x: jnp.nan * x.sum(), START, Spheres(np.eye(12))).status
        == Status.NOT_FINITE
    )


def test_transport_keeps_vectors_tangent_and_their_lengths():
    spheres = Spheres(MEAN_FREE)
    point = spheres.nearest(START)
    direction, vectors = (spheres.project(point, rows) for rows in (SQUARE[:3], SQUARE[3:6]))
    moved = spheres.transport(point, direction, 0.3, vectors)
    np.testing.assert_allclose(
        spheres.project(spheres.retract(point, direction, 0.3), moved), moved
    )
    np.testing.assert_allclose(np.linalg.norm(moved, axis=1), np.linalg.norm(vectors, axis=1))


def test_vmap_over_weights_equals_separate_runs():
    samples = np.random.default_rng(1).normal(size=(3, 12, 50))
    geometry = problem.Geometry(np.eye(12)[:3, None], MEAN_FREE)
    weights = np.array([[10, 1, 0.1, 1], [30, 5, 0.0, 3.0]])

    def solve(row):
        return problem.solve(
            START, problem.Batch(*samples), geometry, problem.Weights(*row), max_iterations=8
        )

    together = jax.vmap(solve)(weights)
    np.testing.assert_allclose(together.point, [solve(row).point for row in weights], atol=1e-8)
