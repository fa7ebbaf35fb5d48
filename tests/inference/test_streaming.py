import tracemalloc

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import random_model

import deepcam_jax
from deepcam_jax.errors import InputError
from deepcam_jax.inference import executables, streaming, strips, tiling, winograd


@pytest.mark.parametrize(("count", "size"), [(6, 3), (4, 5), (6, 2), (2, 7), (6, 1), (1, 9)])
def test_winograds_transforms_correlate(count, size):
    rng = np.random.default_rng(0)
    signal, taps = rng.normal(size=count + size - 1), rng.normal(size=size)
    b, g, a = winograd.transforms(count, size)
    np.testing.assert_allclose(a @ (g @ taps * (b @ signal)), np.correlate(signal, taps))
    assert (b.astype("f") == b).all()
    assert (a.astype("f") == a).all()


def whole(model, image):
    return jax.jit(deepcam_jax.apply)(model, image[None])[0]


@pytest.mark.parametrize(("sizes", "synthesis"), [((3, 1), 3), ((2, 4), 5), ((9, 3), 1)])
def test_strips_give_what_the_whole_image_does(sizes, synthesis, monkeypatch):
    monkeypatch.setattr(tiling, "free_cores", lambda: 2)
    model = random_model(sizes=sizes, synthesis=synthesis)
    image = np.random.default_rng(0).random((403, 701), np.float32)  # 3 strips, each cut in two
    np.testing.assert_allclose(deepcam_jax.upscale(image, model), whole(model, image), atol=2e-5)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(1, 200), st.integers(1, 700), st.integers(1, 8))
def test_an_accelerators_tiles_give_what_strips_do(height, width, cores):
    model, image = random_model(), np.random.default_rng(0).random((height, width), np.float32)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tiling, "free_cores", lambda: cores)
        on_a_cpu = deepcam_jax.upscale(image, model)
        patch.setenv("DEEPCAM_AS_ACCELERATOR", "1")
        np.testing.assert_allclose(on_a_cpu, deepcam_jax.upscale(image, model), atol=2e-5)


@pytest.mark.parametrize("name", ["best-x2", "jagged-x4"])
def test_winograds_rounding_leaves_a_flat_16_bit_colour_exact(name):
    for level in (1, 30_001, 65_534):
        flat = np.full((20, 20, 3), level, np.uint16)
        assert (deepcam_jax.upscale(flat, name, value_range=(0, 65_535)) == level).all()


def test_a_last_strip_that_is_shorter_than_its_mirror_image(monkeypatch):
    monkeypatch.setattr(strips, "STRIP_PIXELS", 1)
    model, image = random_model(1, fold=4), np.random.default_rng(0).random((241, 9), np.float32)
    np.testing.assert_allclose(deepcam_jax.restore(image, model), whole(model, image), atol=2e-5)


@pytest.mark.parametrize("shape", [(420, 128), (420, 129)])
def test_both_widths_of_a_pooled_strip_carry_their_rows_from_call_to_call(shape, monkeypatch):
    monkeypatch.setattr(tiling, "free_cores", lambda: 1)
    model = random_model(1, (5,) * 3, (3,) * 3, pooling=(1, 2, 1))
    image = np.random.default_rng(0).random(shape, np.float32)
    np.testing.assert_allclose(deepcam_jax.restore(image, model), whole(model, image), atol=2e-5)


def test_an_overflow_inside_the_network_is_not_lost_in_a_threshold():
    image = np.zeros((40, 40), np.float32)
    image[20, 20] = 3e38
    with pytest.raises(InputError, match="not finite"):
        deepcam_jax.upscale(image, "best-x2", value_range=(0, 1))


def test_a_float32_output_is_written_in_place_with_no_second_copy():
    model, image = random_model(4), np.random.default_rng(0).random((400, 600), np.float32)
    expected = deepcam_jax.upscale(np.float64(image), model)  # which also compiles
    tracemalloc.start()
    output = deepcam_jax.upscale(image, model)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert output.nbytes < peak < 1.6 * output.nbytes
    np.testing.assert_allclose(output, expected, atol=1e-6)


def test_an_option_that_xla_has_dropped_is_done_without(monkeypatch):
    model, image = random_model(), np.random.default_rng(0).random((20, 20), np.float32)
    monkeypatch.setitem(executables.XLA_OPTIONS, "xla_cpu_no_such_option", True)
    monkeypatch.setattr(streaming, "compiled_advance", streaming.compiled_advance.__wrapped__)
    np.testing.assert_allclose(deepcam_jax.upscale(image, model), whole(model, image), atol=2e-5)
