"""Files as microscopists have them, and arrays with any axes. tifffile reads what was written."""

import numpy as np
import pytest
import scipy.ndimage
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio
from support import TINY, assert_within_a_level, random_model

import deepcam_jax
from deepcam_jax import InputError, preset, restore, upscale
from deepcam_jax.data.originals import Originals
from deepcam_jax.data.pairs import Pairs
from deepcam_jax.data.tiles import Sampler
from deepcam_jax.formats.reading import read_picture
from deepcam_jax.images.image import SAMPLE_TYPES
from deepcam_jax.model.forward import shuffle
from deepcam_jax.model.preprocessing import Opponent

RNG = np.random.default_rng(0)
RESTORER = random_model(scale=1)


def fields(*stack, side=48):
    """Smooth planes of counts."""
    waves = scipy.ndimage.gaussian_filter(RNG.normal(size=(*stack, side, side)), 3, axes=(-2, -1))
    return np.uint16(3000 + 500 * waves / waves.std())


@pytest.fixture
def restored(deepcam, tmp_path):
    def run(*flags, source="a.tif", command="restore"):
        words = tmp_path / source, tmp_path / f"out-{source}", "--overwrite", *flags
        outcome = deepcam(command, *words)
        assert outcome.status == 0, outcome.err
        run.said = outcome.err
        return tifffile.TiffFile(words[1])

    return run


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("stack", [(3,), (4,), (2, 3)])
def test_planar_stains_keep_their_shape_and_are_restored_apart(tmp_path, restored, stack):
    gains = np.geomspace(10, 0.1, stack[-1])[:, None, None]
    clean = fields(*stack, side=128) * gains
    noisy = np.uint16(clean + RNG.normal(0, 200, clean.shape) * gains)
    tifffile.imwrite(tmp_path / "a.tif", noisy, photometric="rgb", planarconfig="separate")
    output = restored().asarray()
    assert output.shape == noisy.shape
    before, after = (np.mean((x - clean) ** 2, axis=(-2, -1)) for x in (noisy, output))
    assert (after < before / 2).all()


def test_a_second_band_is_learned_from_though_the_first_is_empty(tmp_path):
    for index, plane in enumerate(fields(3)):
        bands = np.dstack([0 * plane, plane])
        tifffile.imwrite(tmp_path / f"{index}.tif", bands, planarconfig="contig")
    run = deepcam_jax.learn(tmp_path, TINY).provenance[-1]
    assert run["held_out_psnr"] > 35


def test_a_lookup_table_leaves_the_counts_as_they_are(tmp_path, restored):
    counts, table = fields(2), np.outer([0, 1, 0], np.arange(65536)).astype(np.uint16)
    options = {"photometric": "palette", "colormap": table, "metadata": {"axes": "CYX"}}
    tifffile.imwrite(tmp_path / "a.ome.tif", counts, **options)
    file = restored(source="a.ome.tif")
    np.testing.assert_array_equal(file.asarray(), restore(counts, axes="CYX"), strict=True)
    np.testing.assert_array_equal(file.pages[1].aspage().colormap, table)


@pytest.mark.parametrize(
    ("unit", "options"),
    [
        ("CENTIMETER", {"imagej": True, "metadata": {"unit": "cm"}}),
        ("NONE", {"imagej": True, "metadata": {"unit": "um"}}),
        ("NONE", {"metadata": None}),
        ("MICROMETER", {}),
    ],
)
def test_a_calibration_keeps_its_unit(tmp_path, restored, unit, options):
    tifffile.imwrite(
        tmp_path / "a.tif", fields(), resolution=(73, 50), resolutionunit=unit, **options
    )
    file = restored("--model=bicubic", command="upscale")
    assert file.pages[0].resolutionunit.name == unit
    assert (file.imagej_metadata or {}).get("unit") == (options.get("metadata") or {}).get("unit")
    tags = Image.open(tmp_path / "out-a.tif").tag_v2
    assert (tags[282], tags[283]) == (146, 100)


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif"])
def test_two_series_stay_two(tmp_path, restored, deepcam, capfd, name):
    stacks = fields(2), fields(5)
    with tifffile.TiffWriter(tmp_path / name) as file:
        for stack in stacks:
            file.write(stack, photometric="minisblack", metadata={"axes": "ZYX"})
    for series, stack in zip(restored(source=name).series, stacks, strict=True):
        assert series.axes == "ZYX"
        np.testing.assert_array_equal(series.asarray(), restore(stack, axes="ZYX"))
    capfd.readouterr()
    deepcam("restore", tmp_path / name, tmp_path / "b.png").assert_refused("2 series")


def test_a_thumbnail_costs_a_scan_neither_its_axes_nor_its_calibration(tmp_path, restored):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        file.write(fields(5), metadata={"axes": "ZYX", "PhysicalSizeX": 0.2, "PhysicalSizeZ": 0.7})
        file.write(np.zeros((12, 12), np.uint8), metadata={"Name": "thumbnail"})
    file = restored("--model=bicubic", source="a.ome.tif", command="upscale")
    assert (file.series[0].axes, file.series[0].shape) == ("ZYX", (5, 96, 96))
    pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
    assert (pixels["PhysicalSizeX"], pixels["PhysicalSizeZ"]) == (0.1, 0.7)
    assert "thumbnails" in restored.said


@pytest.mark.parametrize("shape", [(7, 48, 48), (3, 48, 40), (2, 3, 48, 48)])
def test_an_ambiguous_array_is_refused_by_naming_axes(shape):
    with pytest.raises(InputError, match="axes="):
        restore(np.zeros(shape))
    with pytest.raises(InputError, match="do not fit the shape"):
        restore(np.zeros(shape), axes="YX")


def test_the_flag_names_the_axes_of_a_file_that_does_not(tmp_path, restored):
    bands = np.moveaxis(fields(6), 0, 2)
    tifffile.imwrite(tmp_path / "a.tif", bands, photometric="minisblack")
    (series,) = restored("--axes=YXC", "--model=microscope").series
    assert series.shape == bands.shape
    assert_within_a_level(series.asarray()[..., 4], restore(bands[..., 4], "microscope"))


@given(
    sides=st.fixed_dictionaries(
        {"Y": st.integers(2, 9), "X": st.integers(2, 9)},
        optional={"T": st.integers(1, 3), "Z": st.integers(2, 3), "C": st.integers(1, 6)},
    ),
    dtype=st.sampled_from(SAMPLE_TYPES),
    kind=st.sampled_from(["shaped", "shaped", "ome", "imagej"]),
    order=st.randoms(use_true_random=False),
)
@settings(max_examples=60)
def test_any_array_survives_the_command(tmp_path, restored, sides, dtype, kind, order):
    deepcam_jax.save(RESTORER, tmp_path / "m.safetensors")
    axes = "".join(order.sample(sorted(sides), len(sides)))
    if kind != "shaped":  # these keep their planes last, and ImageJ its stack in one order
        stack = [x for x in (axes if kind == "ome" else "TZC") if x in sides and x not in "YX"]
        axes, dtype = "".join(stack) + "YX", dtype if dtype in ("uint8", "uint16") else "float32"
    array = (100 * np.random.default_rng(0).random([sides[axis] for axis in axes])).astype(dtype)
    said = {"PhysicalSizeX": 0.25} if kind == "ome" else {"spacing": 0.25}
    options = {"resolution": (4, 8), "resolutionunit": "CENTIMETER", "photometric": "minisblack"}
    options |= {
        "ome": kind == "ome",
        "imagej": kind == "imagej",
        "metadata": {"axes": axes, **said},
    }
    tifffile.imwrite(tmp_path / "a.tif", array, **options)
    with (
        tifffile.TiffFile(tmp_path / "a.tif") as old,
        restored(f"--model={tmp_path}/m.safetensors") as new,
    ):
        assert (new.series[0].axes, new.series[0].shape) == (
            old.series[0].axes,
            old.series[0].shape,
        )
        assert new.pages[0].resolution == (4, 8)
        assert new.pages[0].resolutionunit.name == "CENTIMETER"
        assert "0.25" in new.pages[0].description
        expected = restore(array, RESTORER, axes=axes)
        np.testing.assert_array_equal(new.asarray().reshape(array.shape), expected, strict=True)
    assert (
        read_picture(tmp_path / "out-a.tif").image[1:] == read_picture(tmp_path / "a.tif").image[1:]
    )
    planes = np.moveaxis(np.stack([array, expected]), [axes.index(x) + 1 for x in "YX"], [-2, -1])
    before, after = planes.reshape(2, -1, sides["Y"], sides["X"])[:, -1]
    np.testing.assert_array_equal(after, restore(before, RESTORER))


def test_each_stain_is_enlarged_as_a_gray_picture_in_its_own_range():
    stains = fields(3) // np.uint16([1, 10, 100])[:, None, None]
    bicubic = upscale(stains, "bicubic", axes="CYX")
    for ours, plain in zip(upscale(stains, axes="CYX"), bicubic, strict=True):
        assert peak_signal_noise_ratio(plain, ours, data_range=np.ptp(plain)) > 30


@pytest.mark.parametrize(("stacks", "side"), [(1, 64), (1, 30), (2, 64), (20, 24)])
def test_no_place_in_a_stack_is_on_both_sides_of_the_split(stacks, side):
    """Each pixel's value tells its stack and its place there, and is the same in every slice."""
    codes = np.arange(stacks * side**2, dtype=np.uint16).reshape(stacks, 1, side, side)
    recipe = TINY.replace(zooms=1, normalize=False)
    pools = Originals(list(codes.repeat(6, axis=1)), axes="ZYX").pools(recipe)
    training, held_out = (np.concatenate([x.target.ravel() for x in y.pieces]) for y in pools[:2])
    assert not np.isin(held_out, training).any()


def test_a_model_of_one_channel_learns_from_bands_as_it_will_run_on_them():
    levels = np.float32([0.1, 0.5, 0.9])
    clean = [np.moveaxis(x, 0, 2) / np.float32(60_000) + levels for x in fields(2, 3)]
    noisy = [np.float32(x + RNG.normal(0, 0.002, x.shape)) for x in clean]
    recipe = preset("restore", keep_flat=False, normalize=False)
    pools = Pairs(clean, noisy, recipe, "YXC").pools(recipe)
    means = shuffle(Sampler(pools.training, recipe).draw(30, 8, 1).targets).mean(axis=(1, 2, 3))
    assert set(np.round(means - 0.05, 1).tolist()) == set(levels.tolist())
    assert Opponent() not in pools.steps
    assert Opponent() in Pairs(clean, noisy, recipe).pools(recipe).steps
