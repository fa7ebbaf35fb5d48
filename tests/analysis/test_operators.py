import numpy as np
import pytest
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

from deepcam_jax import InputError
from deepcam_jax.analysis import operators


@pytest.mark.parametrize("dimensions", [1, 2, 3, 4])
@settings(max_examples=2)
@given(seed=st.integers(0, 10_000))
def test_the_operator_is_scipys_and_the_adjoint_is_its_adjoint(dimensions, seed):
    rng = np.random.default_rng(seed)
    shape, spare = rng.integers(1, 4, (2, dimensions))
    filters, signal = rng.normal(size=(3, *shape)), rng.normal(size=shape + spare - 1)
    atoms, dual = filters.reshape(3, -1), rng.normal(size=(3, *spare))
    responses = operators.correlate(atoms, signal, tuple(shape))
    expected = [scipy.signal.correlate(signal, one, "valid") for one in filters]
    np.testing.assert_allclose(responses, expected, atol=1e-4)
    back = operators.adjoint(atoms, dual, tuple(shape))
    np.testing.assert_allclose(back, sum(map(scipy.signal.convolve, dual, filters)), atol=1e-4)
    assert np.vdot(responses, dual) == pytest.approx(np.vdot(signal, back), abs=1e-3)


def test_shapes_that_do_not_agree_are_refused():
    with pytest.raises(InputError, match=r"\[count, 2\]"):
        operators.correlate(np.ones((2, 4)), np.ones(9), 2)
    with pytest.raises(InputError, match="holds them"):
        operators.correlate(np.ones((2, 4)), np.ones(3), 4)
    with pytest.raises(InputError, match="not those of 2 filters"):
        operators.adjoint(np.ones((2, 4)), np.ones((3, 9)), 4)
