"""The planes of a stack, which get a core each if they are small."""

import numpy as np
import pytest
import tifffile
from support import random_model

from deepcam_jax import _parallel, apply, restore
from deepcam_jax.inference import tiling

STACK = np.random.default_rng(0).random((40, 20, 24), np.float32)  # eight blocks of five


@pytest.fixture(params=[1, 2, 3])
def cores(request, monkeypatch):
    _parallel._threads.cache_clear()
    monkeypatch.setattr(_parallel, "core_count", lambda: request.param)
    yield request.param
    _parallel._threads.cache_clear()


def test_each_plane_is_what_the_whole_network_makes_of_it(cores):
    model = random_model(1)
    np.testing.assert_allclose(restore(STACK, model, axes="TYX"), apply(model, STACK), atol=2e-5)


def test_only_the_planes_left_over_are_cut_among_the_cores(cores, monkeypatch):
    shares = []
    monkeypatch.setattr(tiling, "free_cores", lambda: shares.append(_parallel.free_cores()) or 1)
    restore(STACK, random_model(1), axes="TYX")
    assert shares == 8 * ([1] * (5 - 5 % cores) + [cores] * (5 % cores))


def test_each_plane_keeps_its_own_holes_or_fails_the_command(cores, tmp_path, deepcam):
    stack, source = STACK.copy(), tmp_path / "in.tif"
    stack[range(4), range(4), 3] = np.nan
    tifffile.imwrite(source, stack, imagej=True, metadata={"axes": "TYX"})
    assert deepcam("upscale", source, tmp_path / "a.tif", "--model=bicubic").status == 0
    holes = np.isnan(tifffile.imread(tmp_path / "a.tif"))
    np.testing.assert_array_equal(holes, np.isnan(stack).repeat(2, 1).repeat(2, 2))
    refused = deepcam("upscale", source, tmp_path / "b.tif", "--model=bicubic", "--dtype=uint8")
    refused.assert_refused("it has holes")
    assert not (tmp_path / "b.tif").exists()
