"""Every user of a model's steps prepares an image in the same way."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
from support import in_onnxruntime, random_model, unseen

import deepcam_jax
from deepcam_jax import InputError, apply, restore
from deepcam_jax.data import making
from deepcam_jax.data.pool import Example, Pool
from deepcam_jax.data.tiles import Sampler
from deepcam_jax.export.onnx_graph import to_onnx
from deepcam_jax.images.image import RGB, band_roles
from deepcam_jax.images.ranges import Range
from deepcam_jax.inference import strips
from deepcam_jax.model import preprocessing
from deepcam_jax.model.context import with_neighbours
from deepcam_jax.model.forward import predict, with_steps
from deepcam_jax.model.local import Neighbours, local_steps
from deepcam_jax.model.measured import steps as measured
from deepcam_jax.model.measured.steps import MEASURING, KeepLight, NoiseScaling
from deepcam_jax.model.preprocessing import Normalization, channel_steps
from deepcam_jax.recipes.recipe import BaseRecipe

RANGES = Normalization(Range((-1.0,), (3.0,)), Range((2.0,), (1.0,)), "float32")


def combinations():
    """Each way in which a network takes an image's channels, with and without each other step."""
    ways = [(1, 1, 1, 1), (1, 1, 1, 3), (1, 1, 1, 2), (2, 1, 1, 3), (2, 1, 1, 2), (1, 3, 3, 1)]
    ways += [(1, 3, 3, 3), (2, 3, 3, 2), (2, 5, 2, 5)]
    for (scale, channels, outputs, count), ranged, scaled in itertools.product(
        ways, (0, 1), (0, 1)
    ):
        if not scaled or scale * channels == 1:
            sizes = {"channels": channels, "output_channels": outputs, "fold": 3 - scale}
            steps = channel_steps(scale, channels, outputs)
            steps = (RANGES,) * ranged + steps + (NoiseScaling(0.1),) * scaled
            model = dataclasses.replace(random_model(scale, sizes=(2, 3), **sizes), steps=steps)
            name = f"x{scale}, {count}>{channels}, {ranged}{scaled}"
            marks = [pytest.mark.slow] * (scale * channels == 1 and ranged != scaled)
            yield pytest.param(model, count, id=name, marks=marks)
    for count, ranged in [(1, 0), (3, 1), (2, 0)]:
        model = random_model(1, fold=2, guides=3)
        steps = (RANGES,) * ranged + model.steps + MEASURING + (KeepLight(),) * ranged
        yield pytest.param(dataclasses.replace(model, steps=steps), count, id=f"measured, {count}")


@pytest.mark.parametrize(("model", "count"), list(combinations()))
def test_training_apply_strips_and_onnx_agree(model, count, monkeypatch):
    monkeypatch.setattr(strips, "STRIP_PIXELS", 1)
    rng, sizes = np.random.default_rng(0), model.architecture
    graph = in_onnxruntime(to_onnx(model, count))
    for shape in ((1, 3), (131, 22)):
        batch = (
            rng.random((2, *shape, count), np.float32) * np.float32([1, 0.3])[:, None, None, None]
        )
        batch[0, -1, 1] = 500 if model.architecture.guides else 1  # a hot pixel
        expected = np.stack([restore(x, model, axes="YXS" if count == 3 else "YXC") for x in batch])
        exported = graph(np.moveaxis(batch, 3, 1))
        np.testing.assert_allclose(np.moveaxis(exported, 1, 3), expected, atol=2e-4)
    whole = jax.jit(with_steps if count == 2 else apply)  # `apply` takes no guess at two channels
    np.testing.assert_allclose(whole(model, batch), expected, atol=2e-4)

    # If the targets are what inference gives, training must find that the network has no error.
    image = batch[0, :22]
    steps = preprocessing.for_channels(model.steps, RGB if count == 3 else band_roles(count))
    steps = preprocessing.fitted_steps(steps, lambda: image[None])
    target = np.asarray(whole(model, image[None]))[0]
    keys = {"scale": sizes.scale, "fold": sizes.fold, "keep_flat": False, "flips": False}
    sampler = Sampler(Pool((Example(image, target, steps),), making.given, ()), BaseRecipe(**keys))
    tiles = sampler.draw(6, 22 // sizes.fold, sizes.receptive_field, "test")
    errors = np.asarray(predict(model.parameters, tiles.inputs)) - tiles.targets
    if model.step(preprocessing.GrayAsColor) and count != 3:  # which keeps only their mean
        errors = errors.reshape(3, -1).mean(axis=0)
    if model.step(KeepLight):
        errors -= errors.mean(axis=(0, 2, 3), keepdims=True)
    # Chroma that goes round the network has no luma, and a noise gain keeps most of a change.
    assert np.abs(errors).max() < (0.05 if model.step(NoiseScaling) else 1e-4)


def test_luma_is_bt_601_and_chroma_goes_round_the_network():
    from skimage.color import rgb2ycbcr

    image = unseen()[::4, ::4] / 255
    ours, bicubic = (rgb2ycbcr(restore(image, name)) / 255 for name in ("best-x2", "bicubic"))
    np.testing.assert_allclose(ours[..., 1:], bicubic[..., 1:], atol=1e-4)
    luma = restore(rgb2ycbcr(image)[..., 0] / 255, "best-x2")
    np.testing.assert_allclose(ours[..., 0], luma, atol=1e-4)


def test_any_steps_are_saved(tmp_path):
    path, usual = tmp_path / "m.safetensors", random_model(scale=1)
    for steps in [(RANGES, *usual.steps), (RANGES, usual.steps[1])]:
        deepcam_jax.save(dataclasses.replace(usual, steps=steps), path)
        assert deepcam_jax.load(path).steps == steps
        assert deepcam_jax.load(path).levels.inputs == RANGES.inputs


def test_a_graph_for_channels_that_the_model_cannot_take_is_refused():
    with pytest.raises(InputError, match="takes 5 channels"):
        to_onnx(random_model(channels=5, output_channels=5), channels=3)


@pytest.mark.parametrize("shape", [(2, 2), (2, 9), (37, 5)])
def test_the_extremes_round_a_pixel_are_those_of_a_sort(shape):
    plane, ring = np.random.default_rng(0).normal(size=shape), np.arange(9).reshape(3, 3) != 4
    ranks = [scipy.ndimage.rank_filter(plane, x, footprint=ring, mode="mirror") for x in (0, -2)]
    found = measured._extremes_around(plane[None, ..., None])
    np.testing.assert_array_equal(np.reshape(found, (2, *shape)), ranks)


@pytest.mark.parametrize("shape", [(1, 520, 530, 1), (15, 150, 130, 1)])
def test_numpys_tiles_are_prepared_as_jax_prepares_the_whole(shape):
    frame, *others = np.float32(np.random.default_rng(0).poisson(20, (3, *shape)))
    frame[:, 7::37, 5::23] = 5_000
    steps = with_neighbours(local_steps(Neighbours(1)), others)
    banded, whole = (
        preprocessing.run_steps(steps, x, lambda y: y[..., 1:2] - y[..., 2:], lambda y: y)
        for x in (frame, jnp.asarray(frame))
    )
    assert banded.max() < 100
    np.testing.assert_allclose(banded, whole, atol=1e-3)
