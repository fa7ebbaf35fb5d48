import numpy as np
import pytest
from support import photographs, unseen, with_slow

import deepcam_jax
from deepcam_jax import baselines
from deepcam_jax.baselines import _anchored, _patches, _sparse_coding

DICTIONARY = {"atoms": 32, "samples": 8000, "iterations": 3}
SMALL = {
    "sc": DICTIONARY,
    "anr": DICTIONARY,
    "a+": DICTIONARY | {"neighbours": 512, "regression_samples": 30_000},
    "srcnn": {"steps": 1200},
    "deepam": {"samples": 8000, "atoms": 48, "batches": 1, "batch_patches": 8000, "iterations": 5},
}


def expected_count(name, dimensions):
    """The sums behind the paper's table, at these sizes."""
    anchored = 32 * 36 * dimensions + 32 * dimensions + 144 * dimensions
    deepam = 36 * 48 + 2 * 48 * 48 + 48 * 64
    return {"sc": 32 * (dimensions + 36), "srcnn": 8128, "deepam": deepam}.get(name, anchored)


@pytest.mark.parametrize("name", with_slow(baselines.NAMES, "srcnn", "deepam"))
def test_each_beats_bicubic_and_is_counted_as_in_the_paper(name):
    system = baselines.learn(name, photographs(), **SMALL[name])
    ours, bicubic = (
        deepcam_jax.evaluate(one, [unseen()])["mean"]["psnr"] for one in (system, "bicubic")
    )
    assert ours > bicubic + 0.3
    assert system.parameter_count == expected_count(name, np.size(system.arrays.get("pca")) // 144)


def test_matching_pursuit_recovers_sparse_codes():
    atoms = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0].astype("f")
    chosen, weights = _sparse_coding.matching_pursuit(
        atoms, np.float32([[3, -2, 1]]) @ atoms[[7, 2, 11]]
    )
    np.testing.assert_array_equal(chosen, [[7, 2, 11]])
    np.testing.assert_allclose(weights, [[3, -2, 1]], atol=1e-4)


def test_the_pruned_neighbour_search_is_exact():
    atoms, samples = np.split(np.random.default_rng(0).normal(size=(2020, 8)), [20])
    found = list(_anchored._nearest_samples(atoms, samples, 30))
    np.testing.assert_array_equal(found, np.argsort(atoms @ samples.T, axis=1)[:, -30:])


def test_paste_undoes_cut():
    image = np.random.default_rng(0).random((12, 16), np.float32)
    np.testing.assert_allclose(_patches.paste(_patches.cut(image, 6, 2), 6, 2), image, atol=1e-6)
