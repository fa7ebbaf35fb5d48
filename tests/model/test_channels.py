"""Models of format 2: channels, folding, ranges of values, and matching the noise."""

import dataclasses

import numpy as np
import pytest
import scipy.signal
import tifffile
from support import assert_same_weights, random_model, unseen, with_levels

import deepcam_jax
from deepcam_jax import InputError, restore
from deepcam_jax.images.ranges import Range
from deepcam_jax.model.flatness import make_flat

RNG = np.random.default_rng(0)
BANDS = with_levels(
    random_model(scale=2, sizes=(2, 3), channels=5, output_channels=2, fold=2),
    Range((0.0,) * 5, (1.0, 2, 3, 4, 5)),
    Range((-1.0, 3), (1.0, 0)),
    "float32",
)
COLOUR = random_model(scale=1, widths=(6, 6), ipad=3, channels=3, output_channels=3, fold=2)
PLANES = with_levels(random_model(scale=1, fold=2), noise=0.1)


def test_a_folded_model_of_bands_equals_a_plain_scipy_version():
    image = RNG.random((13, 10, 5), np.float32)
    pixels = np.pad(image / [1, 2, 3, 4, 5], [(4, 7), (4, 6), (0, 0)], "symmetric")
    maps = np.dstack([pixels[i::2, j::2, c] for c, i, j in np.ndindex(5, 2, 2)])
    for atoms, thresholds in [*BANDS.parameters.layers, (BANDS.parameters.synthesis, 0)]:
        maps = np.dstack([scipy.signal.correlate(maps, atom, "valid") for atom in atoms])
        maps = np.sign(maps) * np.maximum(np.abs(maps) - thresholds, 0)
    expected = np.empty((28, 20, 2))
    for index, (c, i, j) in enumerate(np.ndindex(2, 4, 4)):
        expected[i::4, j::4, c] = maps[..., index]
    expected = expected[:26] * [2, -3] + [-1, 3]
    np.testing.assert_allclose(restore(image, BANDS), expected, atol=1e-4)
    assert [one.shape for one in deepcam_jax.features(BANDS, image)] == [(13, 10, 3), (13, 10, 5)]


def test_a_flat_colour_model_passes_on_any_constant_colour():
    flat = dataclasses.replace(COLOUR, parameters=make_flat(COLOUR.parameters, COLOUR.architecture))
    image, colour = RNG.random((9, 12, 3)), np.array([0.3, -0.2, 0.5])
    change = restore(image + colour, flat, ensemble=True) - restore(image, flat, ensemble=True)
    np.testing.assert_allclose(change - colour, 0, atol=1e-4)
    assert not np.allclose(
        restore(image + colour, COLOUR) - restore(image, COLOUR), colour, atol=0.01
    )


def test_an_ensemble_uses_only_the_turns_that_the_pairs_allowed():
    model, image = (
        dataclasses.replace(COLOUR, provenance=({"symmetries": [4, 6]},)),
        RNG.random((8, 6, 3)),
    )
    expected = (restore(image, model) + restore(image[::-1, ::-1], model)[::-1, ::-1]) / 2
    np.testing.assert_allclose(restore(image, model, ensemble=True), expected, atol=1e-6)


def test_alpha_goes_round_a_restorer_and_gray_goes_through_one_of_colour():
    rgba = np.dstack([unseen(), RNG.integers(1, 256, unseen().shape[:2], np.uint8)])
    for model in (COLOUR, PLANES):
        output = restore(rgba, model, axes="YXS")
        np.testing.assert_array_equal(output[..., 3], rgba[..., 3])
        np.testing.assert_array_equal(output[..., :3], restore(unseen(), model))
    gray = unseen()[..., 0] / 255
    expected = restore(np.dstack([gray] * 3), COLOUR).mean(axis=2)
    np.testing.assert_allclose(restore(gray, COLOUR), expected, atol=1e-6)


def test_other_channels_and_other_ranges_do_not_pass_in_silence():
    with pytest.raises(InputError, match="takes 5 channels, and the image has 3"):
        restore(unseen(), BANDS)
    twelve_bits = Range((0.0,), (4095 / 65535,))
    model = with_levels(COLOUR, twelve_bits, twelve_bits, "uint16")
    with pytest.raises(InputError, match="from about 0 to 4095; convert it to uint16"):
        restore(unseen() * np.float32(16), model)
    with pytest.warns(UserWarning, match="may be poor"):
        restore(unseen() * np.uint16(257), model)


def test_channels_and_ranges_are_saved(tmp_path):
    for model in (BANDS, PLANES, random_model()):
        deepcam_jax.save(model, tmp_path / "m")
        loaded = deepcam_jax.load(tmp_path / "m")
        assert (loaded.architecture, loaded.levels) == (model.architecture, model.levels)
        assert_same_weights(loaded, model)


def test_a_tiff_of_bands_is_restored_and_inspected(tmp_path, deepcam):
    image, model = RNG.random((20, 30, 5), np.float32), tmp_path / "m.safetensors"
    deepcam_jax.save(BANDS, model)
    tifffile.imwrite(tmp_path / "in.tif", image, photometric="minisblack", planarconfig="contig")
    deepcam("restore", tmp_path / "in.tif", tmp_path / "a.png", "--model", model).assert_refused(
        "2 bands"
    )
    assert deepcam("restore", tmp_path / "in.tif", tmp_path / "a.tif", "--model", model).status == 0
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert file.pages.first.extrasamples == (tifffile.EXTRASAMPLE.UNSPECIFIED,)
        np.testing.assert_array_equal(file.asarray(), restore(image, BANDS))
    assert "5 in, 2 out" in deepcam("inspect", "--model", model, "--out", tmp_path / "figures").out
