import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from deepcam_jax import _members


def affine(weights, inputs, *, power):
    return {"out": (weights["gain"] * inputs + weights["bias"]) ** power, "sum": jnp.sum(inputs)}


@pytest.mark.parametrize("on_cpu", [True, False])
@given(st.tuples(*[st.sampled_from([1, 3])] * 3))
def test_an_axis_of_one_is_shared_as_in_broadcasting(monkeypatch, on_cpu, counts):
    monkeypatch.setattr(_members, "on_cpu", lambda: on_cpu)
    rng = np.random.default_rng(counts)
    gain, bias, inputs = (rng.normal(size=(count, 4)).astype("f") for count in counts)
    result = _members.over_members(affine, {"gain": gain, "bias": bias}, inputs, power=2)
    np.testing.assert_allclose(result["out"], (gain * inputs + bias) ** 2, atol=1e-5)
    assert result["sum"].shape == (max(counts),)
    np.testing.assert_array_equal(_members.each_member(np.subtract, gain, bias), gain - bias)
