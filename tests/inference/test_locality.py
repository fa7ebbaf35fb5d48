"""The default denoiser's result at a pixel depends on that pixel's neighbourhood alone."""

import dask.array
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import counts, in_onnxruntime

import deepcam_jax
from deepcam_jax import restore
from deepcam_jax.export.onnx_graph import to_onnx
from deepcam_jax.images import regions
from deepcam_jax.inference import strips
from deepcam_jax.model.forward import predict, predict_tiles

MODEL = deepcam_jax.load("microscope")
HALO, PERIOD = 160, 8  # as the docs state
SEEDS = st.integers(0, 1000)


def troubled(shape, seed):
    """With all that the steps act on: padding, hot pixels, and a patch of few photons."""
    rng, planes = np.random.default_rng(seed), np.float32(counts(shape, seed))
    planes[..., rng.random(shape[-2:]) < 0.003] += 9000
    planes[..., : shape[-2] // 2, : shape[-1] // 4] = 0
    planes[..., 0, :] = 0
    corner = planes[..., shape[-2] // 2 :, shape[-1] // 2 :]
    corner[:] = 100 + 8 * rng.poisson(0.1, corner.shape)
    return planes


@given(SEEDS, st.floats(-12, 12), st.floats(-1e3, 1e3), st.sampled_from(["YX", "ZYX"]))
@settings(max_examples=10)
def test_gain_and_offset_change_nothing(seed, exponent, offset, axes):
    planes, gain = troubled((3, 72, 90)[-len(axes) :], seed).astype(float), 10**exponent
    output = restore((planes + 1e3 * offset) * gain, axes=axes) / gain - 1e3 * offset
    np.testing.assert_allclose(output, restore(planes, axes=axes), atol=0.05)


@given(SEEDS, st.integers(1, 6), st.integers(1, 6))
@settings(max_examples=4)
def test_a_crop_agrees_with_the_whole_beyond_the_halo(seed, top, left):
    frame, side = troubled((400, 420), seed), 2 * HALO + 30
    crop = np.s_[top * PERIOD : top * PERIOD + side, left * PERIOD : left * PERIOD + side]
    core = np.s_[HALO:-HALO, HALO:-HALO]
    np.testing.assert_allclose(restore(frame[crop])[core], restore(frame)[crop][core], atol=0.02)


def test_nothing_beyond_the_halo_matters():
    frame = troubled((64, 2 * HALO), 0)
    changed = frame.copy()
    changed[:, :8] = 1e6 * np.random.default_rng(0).random((64, 8))
    differences = np.abs(restore(changed) - restore(frame)).max(axis=0)
    assert differences[8 + HALO :].max() < 0.02 < differences[8:24].max()


@given(SEEDS, st.sampled_from([(1, 330, 50), (13, 40, 300), (30, 10, 10)]))
@settings(max_examples=6)
def test_strips_batches_and_dask_chunks_agree_with_one_pass(seed, shape):
    stack = troubled(shape, seed)
    padded = np.pad(stack, [(5, 5), (0, 0), (0, 0)], "reflect")
    windows = np.lib.stride_tricks.sliding_window_view(padded, 11, axis=0)
    whole = jax.jit(deepcam_jax.apply)(MODEL, windows if len(stack) > 1 else stack[..., None])[
        ..., 0
    ]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(strips, "STRIP_PIXELS", 1)
        np.testing.assert_allclose(restore(stack, axes="ZYX"), whole, atol=0.05)
    chunked = dask.array.from_array(stack, (4, 23, 31))
    np.testing.assert_allclose(restore(chunked, axes="ZYX").compute(), whole, atol=0.05)


def test_the_blocks_of_a_large_plane_agree_with_the_whole(monkeypatch):
    frame = troubled((1100, 40), 1)
    whole = restore(frame)
    monkeypatch.setattr(regions, "MOST_PIXELS", 1)
    monkeypatch.setattr(regions, "MOST_VALUES", 1)
    blocks = restore(dask.array.from_array(frame, 100))
    assert blocks.numblocks == (3, 1)
    np.testing.assert_allclose(blocks.compute(), whole, atol=0.02)


@pytest.mark.parametrize("stacks", [False, True])
def test_the_onnx_graph_agrees(stacks):
    graph = in_onnxruntime(to_onnx(MODEL, stacks=stacks))
    for seed, size in enumerate([(75, 90), (9, 30)]):
        stack = troubled((11 if stacks else 1, *size), seed)
        ours = restore(stack, axes="ZYX")[len(stack) // 2]
        np.testing.assert_allclose(graph(stack[None])[0, 0], ours, atol=0.05)


def test_training_sees_what_inference_makes_of_a_periodic_picture():
    parameters, field = MODEL.for_lone_frames().parameters, MODEL.architecture.receptive_field
    tile = np.random.default_rng(0).random((4, 1, 16, 16), np.float32)

    def wrapped(margin):
        return np.pad(tile, [(0, 0), (0, 0), (margin, margin), (margin, margin)], "wrap")

    # The margin of 27 positions and two layers leave the blocks of 4 that are pooled off by 3.
    expected = tile + predict(parameters, wrapped(field // 2 + 3))[..., 3:-3, 3:-3]
    np.testing.assert_allclose(
        predict_tiles(parameters, wrapped(1)), expected[..., 1:-1, 1:-1], atol=1e-4
    )


def test_gradients_are_finite_on_a_blank_frame():
    gradient = jax.jit(jax.grad(lambda x: deepcam_jax.apply(MODEL, x).sum()))(np.zeros((1, 16, 16)))
    assert np.isfinite(gradient).all()


@pytest.mark.parametrize("size", [(10, 10), (12, 24), (9, 9), (32, 32), (20, 50)])
def test_small_frames_in_a_batch_get_what_each_does_alone(size):
    frames = np.float32(np.random.default_rng(0).poisson(20, (5, *size)))
    np.testing.assert_allclose(restore(frames, axes="PYX"), [*map(restore, frames)], atol=2e-3)
