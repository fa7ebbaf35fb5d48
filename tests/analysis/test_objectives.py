import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from deepcam_jax.analysis import closed_forms, objectives, toeplitz

pytestmark = pytest.mark.usefixtures("float64")


def random_problem(seed, dimensions):
    rng = np.random.default_rng(seed)
    taps, spare = rng.integers(2, 5, (2, dimensions))
    channels = (int(rng.integers(1, 3)),) * (dimensions - 1)
    shapes = (*(taps + spare).tolist(), *channels), (*taps.tolist(), *channels)
    atoms = rng.normal(size=(rng.integers(3, 7), np.prod(shapes[1])))
    basis = np.linalg.qr(rng.normal(size=(np.prod(shapes[0]), rng.integers(2, 5))))[0].T
    return atoms / np.linalg.norm(atoms, axis=1, keepdims=True), basis, shapes


def terms(seed, dimensions):
    atoms, basis, shapes = random_problem(seed, dimensions)
    first, second = np.random.default_rng(seed).normal(size=(2, atoms.shape[1], 20))
    cases = [
        ("log_determinant", {"duals": toeplitz.right_dual(basis, *shapes)}),
        ("log_barrier", {}),
    ]
    for squared in (False, True):
        form = {"sharpness": 30.0, "squared": squared}
        cases.append(("sparsity", {"samples": first, **form}))
        cases.append(("joint_sparsity", {"estimates": first, "residuals": second, **form}))
    return atoms, [
        (
            functools.partial(getattr(objectives, name), **data),
            functools.partial(getattr(closed_forms, f"{name}_gradient"), **data),
        )
        for name, data in cases
    ]


@pytest.mark.parametrize("dimensions", [1, 2])
@settings(max_examples=4)
@given(seed=st.integers(0, 10_000))
def test_autodiff_equals_each_closed_form(seed, dimensions):
    atoms, pairs = terms(seed, dimensions)
    gradients = jax.jit(lambda x: [(jax.grad(term)(x), closed(x)) for term, closed in pairs])(atoms)
    for automatic, derived in gradients:
        np.testing.assert_allclose(automatic, derived, atol=1e-8, rtol=1e-10)


def test_taylor_remainders_are_of_second_order():
    atoms, pairs = terms(0, 2)
    direction = np.random.default_rng(1).normal(size=atoms.shape)
    for term, _ in pairs:
        function = jax.jit(jax.value_and_grad(term))
        value, gradient = function(atoms)
        slope = np.vdot(gradient, direction)
        long, short = (function(atoms + t * direction)[0] - value - t * slope for t in (1e-4, 1e-5))
        assert long / short == pytest.approx(100, rel=0.1)


@pytest.mark.parametrize("dimensions", [1, 2])
def test_h_through_q_equals_h_through_the_dense_matrix(dimensions):
    atoms, basis, shapes = random_problem(3, dimensions)
    dense, rank = np.asarray(toeplitz.toeplitz_dictionary(jnp.asarray(atoms), *shapes)), len(basis)
    expected = -np.linalg.slogdet(basis @ dense.T @ dense @ basis.T / len(dense))[1] / (
        rank * np.log(rank)
    )
    duals = toeplitz.right_dual(basis, *shapes)
    assert objectives.log_determinant(atoms, duals) == pytest.approx(expected, abs=1e-10)


def test_the_printed_gradient_of_h_holds_only_where_the_gram_matrix_is_scalar():
    atoms, basis, shapes = random_problem(3, 2)
    duals = toeplitz.right_dual(basis, *shapes)
    responses = toeplitz.basis_responses(atoms, duals)
    whitened = np.linalg.solve(np.linalg.cholesky(responses.T @ responses), basis)

    def gap(duals):
        printed = closed_forms.printed_log_determinant_gradient(atoms, duals)
        return np.abs(printed - jax.grad(objectives.log_determinant)(atoms, duals)).max()

    assert gap(toeplitz.right_dual(whitened, *shapes)) < 1e-10
    assert gap(duals) > 1e-3


def test_values_worked_by_hand():
    atoms, sample = jnp.array([[1.0, 0], [0.6, 0.8]]), jnp.array([[1.0], [0]])
    logs = np.log(1 + 3) + np.log(1 + 3 * 0.36)
    assert objectives.log_barrier(atoms) == pytest.approx(-np.log(0.64) / 2)
    assert objectives.sparsity(atoms, sample, 3.0) == pytest.approx(logs / (2 * np.log(4)))
    assert objectives.sparsity(atoms, sample, 3.0, squared=True) == pytest.approx(logs**2 / 4)
    gaps = np.log(1 + 3 * 3**2) + np.log(1 + 3 * (3 * 0.36) ** 2)
    joint = objectives.joint_sparsity(atoms, 2 * sample, sample, 3.0)
    assert joint == pytest.approx(gaps / (2 * np.log(4)))
