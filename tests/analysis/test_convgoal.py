import tracemalloc

import jax.numpy as jnp
import numpy as np
import pytest

from deepcam_jax import InputError
from deepcam_jax.analysis import Status, convgoal
from deepcam_jax.analysis.conjugate_gradient import steepest_beta

DIFFERENCE = np.array([1, -1]) / np.sqrt(2)


def steps(*shape):
    """Piecewise constant along the last axis."""
    rng = np.random.default_rng(0)
    return np.cumsum(rng.normal(size=shape) * (rng.random(shape) < 0.1), axis=-1)


def assert_is(solution, atom):
    (found,) = solution.point
    np.testing.assert_allclose(found * np.sign(found @ atom), atom, atol=2e-3)


@pytest.mark.parametrize("magnitude", [1e-200, 1e-5, 1, 1e4, 1e200])
def test_one_long_recording_gives_the_difference_filter_at_any_magnitude(magnitude):
    solution = convgoal(magnitude * steps(1_000_000), 1, 2, rank_weight=0.01)
    assert solution.status == Status.CONVERGED
    assert_is(solution, DIFFERENCE)


@pytest.mark.parametrize(
    ("signals", "shape"),
    [
        (steps(7_000, 16), 2),
        (steps(1, 200_000), 2),
        ([steps(90_000), steps(20_000), steps(8)], 2),
        ((100 * steps(200_000)).astype(np.int16), 2),
        (steps(400, 400), (1, 2)),
        (steps(50, 50, 50), (1, 1, 2)),
    ],
    ids=["super-patches", "a stack of one", "a ragged list", "integers", "image", "volume"],
)
def test_every_way_to_give_signals(signals, shape):
    assert_is(convgoal(signals, 1, shape, rank_weight=0.01), DIFFERENCE)


def test_memory_stays_level_with_ten_times_the_signal():
    def peak(signal):
        tracemalloc.start()
        convgoal(signal, 1, 2, max_iterations=0)
        result = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return result

    short = np.tile(steps(1_000).astype(np.float32), 10_000)
    assert peak(np.tile(short, 10)) < 1.1 * peak(short) < 2**29


def test_equal_filters_are_never_called_converged(caplog):
    solution = convgoal(steps(200_000), 2, 2, rank_weight=0, barrier_weight=0)
    assert abs(solution.point[0] @ solution.point[1]) == pytest.approx(1, abs=1e-4)
    assert solution.status == Status.EQUAL_FILTERS
    assert "filters 0 and 1 are equal" in caplog.text


def test_filters_keep_out_of_the_null_space_of_the_data(float64):
    channel = np.random.default_rng(0).normal(size=(200, 5, 5, 1))
    atoms = convgoal(np.concatenate([channel, channel], 3), 3, (2, 2, 2), max_iterations=5).point
    np.testing.assert_allclose(atoms[:, ::2], atoms[:, 1::2], atol=1e-10)


def test_a_quadratic_term_alone_gives_the_least_principal_direction():
    def energy(atoms, batch, geometry, weights):
        return jnp.mean((atoms @ batch.samples) ** 2)

    def rule(*vectors):
        calls.append(len(vectors))
        return steepest_beta(*vectors)

    signal, calls = np.diff(np.random.default_rng(0).normal(size=5_000)), []
    patches = np.lib.stride_tricks.sliding_window_view(signal, 3)
    terms = {"energy": energy, "sparsity": None, "log_determinant": None}
    solution = convgoal(signal, 1, 3, terms=terms, beta_rule=rule, center=False)
    assert_is(solution, np.linalg.eigh(patches.T @ patches)[1][:, 0])
    assert calls == [4]


@pytest.mark.parametrize(
    ("signals", "shape", "options", "cause"),
    [
        (np.ones((5, 4)), 5, {}, "does not fit"),
        (np.ones((5, 4)), (2, 2, 2), {}, "does not fit"),
        (np.ones((0, 4)), 2, {}, "does not fit"),
        ([np.ones(9), np.ones(1)], 2, {}, "does not fit"),
        (np.zeros((5, 4)), 2, {}, "flat"),
        (np.ones((500, 4)), (2, 2), {}, r"look like patches; reshape them to \[-1, 2, 2\]"),
        (np.array([1, np.nan, 2]), 2, {}, "finite"),
        (np.ones(9) * 1j, 2, {}, "real"),
        (np.ones(9), 3, {"super_patch_shape": 2}, "must hold a filter"),
        (np.arange(9), 3, {"beta_rule": "steepest"}, "must be a function"),
    ],
)
def test_bad_input_is_refused(signals, shape, options, cause):
    with pytest.raises(InputError, match=cause):
        convgoal(signals, 2, shape, **options)


def test_patches_that_are_cut_already_and_a_start_are_used_as_they_are():
    rng = np.random.default_rng(0)
    patches, start = rng.laplace(size=(500, 9)).astype("f"), rng.normal(size=(4, 3, 3))
    solution = convgoal(
        patches.reshape(-1, 3, 3), 4, (3, 3), start=start, max_iterations=5, center=False
    )
    atoms = start.reshape(4, 9) / np.linalg.norm(start.reshape(4, 9), axis=1, keepdims=True)
    responses = atoms @ patches.T / np.sqrt(np.mean(patches**2))
    expected = np.log1p(90 * responses**2).mean() / np.log1p(90)
    assert solution.terms["sparsity"][0] == pytest.approx(expected, rel=1e-4)
    np.testing.assert_allclose(sum(solution.terms.values()), solution.history, rtol=1e-5)
    with pytest.raises(InputError, match=r"start has shape \(4, 3, 3\), and needs \(5, 3, 3\)"):
        convgoal(patches.reshape(-1, 3, 3), 5, (3, 3), start=start)
    with pytest.raises(InputError, match="not all zero"):
        convgoal(patches.reshape(-1, 3, 3), 4, (3, 3), start=0 * start)
