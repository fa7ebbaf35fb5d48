import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import correlate

from deepcam_jax import Recipe, preset
from deepcam_jax.recipes.ipad_rule import lost_rank, preserved_ranks


def dense_rank(sizes, counts):
    """Of the matrix of the whole chain of IPADs, built by SciPy from one impulse a pixel."""
    rng, field = np.random.default_rng(1), sizes.receptive_field
    maps = np.eye(field**2).reshape(-1, field, field, 1)
    for count, side in zip(counts, sizes.filter_sizes, strict=False):
        atoms = rng.normal(size=(count, 1, side, side, maps.shape[3]))
        maps = np.concatenate([correlate(maps, atom, "valid", "direct") for atom in atoms], axis=3)
    return np.linalg.matrix_rank(maps.reshape(field**2, -1))


@given(st.lists(st.integers(1, 4), min_size=1, max_size=3), st.integers(1, 4))
def test_the_rule_gives_the_fewest_atoms_that_lose_nothing(filter_sizes, synthesis_size):
    widths = [120] * len(filter_sizes)
    recipe = Recipe(widths=widths, filter_sizes=filter_sizes, synthesis_size=synthesis_size)
    sizes = recipe.architecture
    counts, full = sizes.ipad_atoms, sizes.receptive_field**2
    assert dense_rank(sizes, counts) == full
    assert lost_rank(sizes) is None
    for layer, count in enumerate(counts):
        assert count == 1 or dense_rank(sizes, (*counts[:layer], count - 1)) < full


def test_the_papers_counts_lose_rank_because_filters_commute():
    assert preserved_ranks(preset("paper").architecture)[0] == 113
    assert preserved_ranks(preset("depth3").architecture)[0] == 73
    assert preset("paper", widths=(9, 32), synthesis_size=3).architecture.ipad_atoms == (3, 6)


@pytest.mark.parametrize(
    ("keys", "cure"),
    [({"widths": (3, 32)}, "widen it"), ({"widths": (9, 32), "ipad_atoms": (2, 6)}, "ipad_atoms")],
)
def test_a_loss_that_the_rule_cannot_prevent_is_named(keys, cure):
    sizes = Recipe(synthesis_size=3, **keys).architecture
    assert dense_rank(sizes, sizes.ipad_atoms) == 41
    for words in ("41 of a super-patch's 49", "layer 1 has 2", cure):
        assert words in lost_rank(sizes)
