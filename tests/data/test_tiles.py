import numpy as np
import pytest
from support import TINY, photographs

from deepcam_jax.data.originals import Originals
from deepcam_jax.data.tiles import Sampler
from deepcam_jax.images.resize import shrink
from deepcam_jax.model.forward import shuffle


@pytest.mark.parametrize("scale", [2, 3])
def test_a_tiles_input_is_its_target_shrunk(scale):
    recipe = TINY.replace(scale=scale, max_contrast=1.5)
    tiles = Sampler(Originals(photographs()).pools(recipe).training, recipe).draw(5, 12, 6, "test")
    for small, large in zip(tiles.inputs[0], shuffle(tiles.targets)[..., 0], strict=True):
        np.testing.assert_allclose(small[4:12, 4:12], shrink(large, scale)[2:-2, 2:-2], atol=1e-5)


@pytest.mark.parametrize("count", [1, 2, 5, 40])
def test_held_out_pixels_are_never_trained_on(count):
    codes = np.random.default_rng(0).permutation(2**16)[: count * 1600].astype(np.uint16)
    recipe = TINY.replace(zooms=1, widths=4)
    pools = Originals(list(codes.reshape(count, 40, 40))).pools(recipe)
    training, held_out = (
        np.concatenate([p.target.ravel() for p in pool.pieces]) for pool in pools[:2]
    )
    assert 0 < len(held_out) < len(training)
    np.testing.assert_array_equal(np.sort(np.concatenate([training, held_out])), np.sort(codes))
