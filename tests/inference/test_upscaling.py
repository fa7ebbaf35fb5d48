import jax
import numpy as np
import pytest
import skimage.color
from hypothesis import given, settings
from hypothesis import strategies as st
from support import random_model, unseen

import deepcam_jax
from deepcam_jax import InputError, upscale
from deepcam_jax.images import color
from deepcam_jax.images.resize import enlarge, resize
from deepcam_jax.inference import strips

RNG = np.random.default_rng(0)


@given(
    size=st.tuples(st.integers(1, 70), st.integers(1, 110)),
    channels=st.sampled_from([(), (1,), (2,), (3,), (4,)]),
    dtype=st.sampled_from([np.uint8, np.uint16, np.float16, np.float32, np.float64]),
    scale=st.sampled_from([2, 1.5, 2.75]),
)
@settings(max_examples=50)
def test_every_layout_and_dtype_is_treated_alike(size, channels, dtype, scale):
    image = color.from_float(np.random.default_rng(0).random(size + channels), dtype)
    output = upscale(image, "paper-x2", scale=scale)
    assert output.dtype == dtype
    assert output.shape == (*(int(side * scale + 0.5) for side in size), *channels)
    as_float = upscale(color.to_float(image), "paper-x2", scale=scale)
    np.testing.assert_array_equal(output, color.from_float(as_float, dtype))


@pytest.mark.parametrize("name", ["paper-x2", "best-x2"])
def test_tiled_equals_untiled(name, monkeypatch):
    monkeypatch.setattr(strips, "STRIP_PIXELS", 1)
    luma, model = color.luma(color.to_float(unseen())), deepcam_jax.load(name)
    whole = jax.jit(deepcam_jax.apply)(model.parameters, luma[None])[0]
    np.testing.assert_allclose(upscale(luma, model), whole, atol=1e-5)


@pytest.mark.parametrize("scale", [2, 1.3, 2.6])
def test_bands_leave_no_seams_in_colour_and_alpha(scale, monkeypatch):
    image = np.dstack([color.to_float(unseen()), unseen()[..., 0] > 150])
    whole = upscale(image, "paper-x2", scale=scale)
    monkeypatch.setattr(strips, "STRIP_PIXELS", 1)
    np.testing.assert_allclose(upscale(image, "paper-x2", scale=scale), whole, atol=1e-5)


def test_luma_goes_through_the_model_and_chroma_is_bicubic():
    before, after = (
        skimage.color.rgb2ycbcr(x) / 255 for x in (unseen(), upscale(unseen() / 255, "paper-x2"))
    )
    np.testing.assert_allclose(after[..., 0], upscale(before[..., 0], "paper-x2"), atol=1e-4)
    np.testing.assert_allclose(after[..., 1:], enlarge(before[..., 1:], 2), atol=1e-4)


def test_hidden_colour_has_no_effect_and_alpha_is_not_shifted():
    is_inside = np.hypot(*np.mgrid[-15:16, -15:16])[..., None] < 9
    outputs = [
        upscale(np.where(is_inside, [200, 30, 30, 255], [*hidden, 0]).astype(np.uint8))
        for hidden in ([0, 255, 0], [255, 255, 255])
    ]
    np.testing.assert_array_equal(*outputs)
    alpha = outputs[0][..., 3]
    assert (outputs[0][alpha > 0][:, :3] == [200, 30, 30]).all()
    for index in np.indices(alpha.shape):
        assert np.average(index, weights=alpha) == pytest.approx(30.5, abs=0.05)
    assert not alpha[:8].any()
    assert (alpha[22:40, 22:40] == 255).all()


def test_another_factor_is_the_next_model_and_then_a_resize():
    luma = RNG.random((20, 30), np.float32)
    np.testing.assert_allclose(
        upscale(luma, scale=2.5), resize(upscale(luma, scale=3), (50, 75)), atol=1e-5
    )
    assert upscale(luma, width=45).shape == (30, 45)
    assert upscale(luma, height=100).shape == (100, 150)
    assert upscale(luma, width=31, height=77).shape == (77, 31)


def test_the_ensemble_commutes_with_turns():
    luma, model = RNG.random((9, 14), np.float32), random_model(sizes=(2, 3))
    turned = upscale(np.rot90(luma), model, ensemble=True)
    np.testing.assert_allclose(turned, np.rot90(upscale(luma, model, ensemble=True)), atol=1e-5)


@pytest.mark.parametrize("level", [-1.5, 200.0, -3e38])
def test_flat_floats_keep_their_value(level):
    np.testing.assert_allclose(upscale(np.full((4, 4, 3), level)), level, rtol=1e-5)


@pytest.mark.parametrize(
    ("image", "options", "cause"),
    [
        (np.zeros((3, 20, 20)), {}, "channels first"),
        (np.zeros((0, 4)), {}, "shape"),
        (np.zeros((4, 4), complex), {}, "dtype"),
        (np.pad([[np.nan]], ((2, 0), (5, 1))), {}, "row 2, column 5"),
        (np.zeros((4, 4)), {"scale": 1}, "above 1"),
        (np.zeros((4, 4)), {"scale": np.nan}, "above 1"),
        (np.zeros((4, 4)), {"width": 3}, "no larger"),
        (np.zeros((4, 4)), {"width": 8, "scale": 2}, "either"),
    ],
)
def test_bad_arrays_and_sizes_are_refused(image, options, cause):
    with pytest.raises(InputError, match=cause):
        upscale(image, **options)


def test_fifty_sizes_compile_once(compilations):
    model = random_model(widths=(2, 7))
    upscale(np.zeros((2, 2)), "bicubic")  # a process first tries XLA's options
    with compilations() as events:
        for size in RNG.integers(1, 200, (50, 2)):
            upscale(np.zeros(size), model)
    assert len(events) == 1
