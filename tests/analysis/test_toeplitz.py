import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

from deepcam_jax.analysis import subspaces, toeplitz

pytestmark = pytest.mark.usefixtures("float64")
each_shape = pytest.mark.parametrize(
    "shapes", [((12,), (5,)), ((6, 6), (3, 3)), ((5, 7, 2), (2, 3, 2))], ids=str
)


def random_problem(shapes):
    rng = np.random.default_rng(0)
    atoms = jnp.asarray(rng.normal(size=(3, np.prod(shapes[1]))))
    return atoms, np.linalg.qr(rng.normal(size=(np.prod(shapes[0]), 6)))[0].T


def test_one_atom_gives_scipys_toeplitz_matrix():
    dense = toeplitz.toeplitz_dictionary(jnp.array([[1.0, 2, 3]]), (6,), (3,))
    np.testing.assert_array_equal(dense, scipy.linalg.toeplitz([1, 0, 0, 0], [1, 2, 3, 0, 0, 0]))


@each_shape
def test_dictionary_right_dual_and_q_are_all_correlation(shapes):
    atoms, basis = random_problem(shapes)
    signal = basis[0].reshape(shapes[0])
    expected = np.ravel(
        [scipy.signal.correlate(signal, a.reshape(shapes[1]), "valid") for a in atoms]
    )
    duals = toeplitz.right_dual(basis, *shapes)
    np.testing.assert_allclose(toeplitz.toeplitz_dictionary(atoms, *shapes) @ basis[0], expected)
    np.testing.assert_allclose(np.ravel(atoms @ duals[0].T), expected)
    np.testing.assert_allclose(toeplitz.basis_responses(atoms, duals)[:, 0], expected)


@each_shape
def test_the_adjoint_of_the_dictionary_is_full_convolution(shapes):
    atom = random_problem(shapes)[0][:1]
    responses = np.random.default_rng(1).normal(size=np.subtract(*shapes) + 1)
    np.testing.assert_allclose(
        toeplitz.toeplitz_dictionary(atom, *shapes).T @ responses.ravel(),
        scipy.signal.convolve(responses, atom.reshape(shapes[1])).ravel(),
    )


def test_averaging_matrix_projects_and_then_averages_diagonals():
    shapes = (12,), (5,)
    atoms, basis = random_problem(shapes)
    projected = toeplitz.toeplitz_dictionary(atoms[:1], *shapes) @ basis.T @ basis
    averaging = toeplitz.averaging_matrix(toeplitz.right_dual(basis, *shapes))
    np.testing.assert_allclose(
        averaging @ atoms[0], [np.diag(projected, j).mean() for j in range(5)]
    )
    assert not np.allclose(averaging @ averaging, averaging, atol=0.01)


@pytest.mark.parametrize(("side", "atoms", "rank"), [(9, 2, 73), (11, 2, 113), (11, 3, 121)])
def test_commuting_filters_lose_rank(side, atoms, rank):
    assert subspaces.reachable_rank(np.eye(side**2), atoms, (side, side), (3, 3)) == rank
