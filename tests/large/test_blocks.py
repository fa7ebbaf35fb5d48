"""Stacks and planes that are taken block by block give what they give in one piece."""

import io
import shutil
import tracemalloc
from pathlib import Path

import dask.array
import hypothesis
import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import strategies as st
from support import (
    assert_within_a_level,
    contents,
    counts,
    random_model,
    read_store,
    stack_model,
    write_store,
)

import deepcam_jax
from deepcam_jax import restore, upscale
from deepcam_jax.data import planes
from deepcam_jax.data.originals import Originals
from deepcam_jax.data.pairs import Pairs
from deepcam_jax.formats import interface, lazy
from deepcam_jax.formats.reading import read_picture
from deepcam_jax.images import regions
from deepcam_jax.inference import running
from deepcam_jax.jobs import one_file, resumable

STACK = counts((2, 17, 40, 56))
BICUBIC = "--model=bicubic"


@pytest.fixture(autouse=True)
def by_block(monkeypatch):
    monkeypatch.setattr(one_file, "MOST_BYTES_OF_STACKS", 0)


def make_planes_large(monkeypatch):
    for name, value in (("MOST_PIXELS", 1000), ("SIDE", 32), ("MOST_VALUES", 1000)):
        monkeypatch.setattr(regions, name, value)


@pytest.mark.parametrize("scale", [1, 2])
def test_tiff_zarr_and_dask_give_what_one_piece_does(scale, tmp_path, deepcam, monkeypatch):
    deepcam_jax.save(model := stack_model(scale), tmp_path / "model")
    with monkeypatch.context() as patch:
        patch.setattr(running, "grid_of", lambda plan: [[slice(0, 17)], [slice(0, 40 * scale)]])
        whole = restore(STACK, model, axes="CZYX")
    tifffile.imwrite(tmp_path / "a.ome.tif", STACK, metadata={"axes": "CZYX"}, compression="zlib")
    write_store(tmp_path / "a.zarr", STACK, "CZYX", (1, 7, 13, 23))
    for source, target in (("a.ome.tif", "b.zarr"), ("a.zarr", "b.tif")):
        outcome = deepcam(
            "restore", tmp_path / source, tmp_path / target, "--model", tmp_path / "model"
        )
        assert outcome.status == 0, outcome.err
    assert_within_a_level(read_store(tmp_path / "b.zarr").images[0].data, whole)
    assert_within_a_level(tifffile.imread(tmp_path / "b.tif"), whole)
    lazy = restore(dask.array.from_array(STACK, (1, 3, 13, 23)), model, axes="CZYX")
    assert lazy.npartitions > 2
    assert_within_a_level(lazy.compute(), whole)
    assert_within_a_level(
        restore(zarr.open(tmp_path / "b.zarr")["0"], random_model(1), axes="CZYX"),
        restore(zarr.open(tmp_path / "b.zarr")["0"][:], random_model(1), axes="CZYX"),
    )


@pytest.mark.parametrize("scale", [2, 2.7])
def test_rows_of_a_large_plane_join_without_seams(scale, tmp_path, enlarge, monkeypatch):
    plane = counts((150, 70)).astype("f")
    plane[60:70, 20:30] = np.nan
    deepcam_jax.save(random_model(fold=2), tmp_path / "model")
    tifffile.imwrite(tmp_path / "a.tif", plane, tile=(48, 32), compression="zlib")
    flags = "--model", tmp_path / "model", f"--scale={scale}"
    whole = tifffile.imread(enlarge(tmp_path / "a.tif", "whole.tif", *flags))
    make_planes_large(monkeypatch)
    flags += ("--max_pixels=3400",)  # under the plane's, and over those of a block
    np.testing.assert_allclose(
        tifffile.imread(enlarge(tmp_path / "a.tif", "b.tif", *flags)), whole, atol=0.01
    )
    store = read_store(enlarge(tmp_path / "a.tif", "b.zarr", *flags))
    np.testing.assert_allclose(store.images[0].data, whole, atol=0.01)
    lazy = upscale(dask.array.from_array(plane, 41), tmp_path / "model", scale=scale)
    np.testing.assert_allclose(lazy, whole, atol=0.01)


def test_large_planes_with_neighbours_give_what_one_piece_does(monkeypatch):
    make_planes_large(monkeypatch)
    stack = counts((5, 120, 56))
    in_blocks = restore(stack, stack_model(), axes="ZYX")
    monkeypatch.setattr(running, "grid_of", lambda plan: [[slice(0, 5)], [slice(0, 120)]])
    assert_within_a_level(in_blocks, restore(stack, stack_model(), axes="ZYX"))


def test_the_noise_of_a_large_plane_is_measured_once(monkeypatch):
    """A pattern that repeats in unlike surroundings is restored alike, and gaps stay blank."""
    make_planes_large(monkeypatch)
    plane = counts((320, 64))
    plane[32:, 32:][:96] *= 5
    plane[192:, :32], plane[256:] = plane[:128, :32], 0
    output = restore(plane, "denoise", dtype="f")
    np.testing.assert_allclose(output[24:40, :8], output[216:232, :8], atol=0.01)
    assert np.std(output[24:40, :8] - plane[24:40, :8]) > 2
    assert not output[288:].any()


def test_an_empty_channel_does_not_make_a_stack_flicker():
    stack = np.stack([STACK[0], 0 * STACK[0]], axis=1)
    output = restore(stack, stack_model(), axes="ZCYX")
    assert_within_a_level(output[:, 0], restore(STACK[0], stack_model(), axes="ZYX"))
    assert not output[:, 1].any()


def test_a_dask_array_is_only_sampled_until_it_is_computed():
    read = []

    def plane(block_id=None):
        read.append(block_id)
        return STACK[0, :1]

    movie = dask.array.map_blocks(plane, chunks=((1,) * 500, 40, 56), meta=STACK[0, :0, :0, :0])
    lazy = restore(movie, stack_model(), axes="TYX", dtype="float32")
    assert (lazy.shape, lazy.dtype, len(read)) == (movie.shape, np.float32, 8)
    lazy[0].compute()
    assert len(read) < 100


@pytest.mark.parametrize(("shape", "channels"), [((40, 56), (1, 3)), ((40, 56, 3), (3, 1))])
def test_a_dask_array_gains_or_loses_its_colours(shape, channels):
    model = random_model(1, channels=channels[0], output_channels=channels[1])
    image = np.random.default_rng(0).random(shape, "f")
    np.testing.assert_array_equal(
        restore(dask.array.from_array(image, 17), model), restore(image, model)
    )


@pytest.mark.parametrize("suffix", [".zarr", ".tif", ".mrc"])
def test_a_stopped_job_has_no_output_and_resumes(suffix, tmp_path, deepcam, enlarge, monkeypatch):
    tifffile.imwrite(source := tmp_path / "a.tif", STACK[0], metadata={"axes": "ZYX"})
    whole, computed, done = enlarge(source, "whole" + suffix, BICUBIC), running.computed, []

    def counted(plan, block):
        done.append(block)
        if len(done) in (5, 15):
            raise KeyboardInterrupt
        return computed(plan, block)

    monkeypatch.setattr(running, "computed", counted)
    target = tmp_path / f"b{suffix}"
    words = "upscale", source, target, BICUBIC
    assert deepcam(*words).status == 130
    assert not target.exists()
    with (resumable.folder_of(target) / "journal").open("a") as journal:
        journal.write('\n{"series0.4": [1')
    assert "4 of 9 blocks" in deepcam(*words).err
    assert (len(done), contents(target)) == (10, contents(whole))
    assert not list(tmp_path.glob(".*"))

    assert deepcam(*words, "--overwrite").status == 130
    assert contents(target) == contents(whole)
    tifffile.imwrite(source, STACK[1], metadata={"axes": "ZYX"})
    assert "starts again" in deepcam(*words, "--overwrite").err
    assert_within_a_level(read_picture(target).pixels, upscale(STACK[1], "bicubic", axes="ZYX"))


def test_two_jobs_cannot_write_one_output(tmp_path, deepcam):
    tifffile.imwrite(tmp_path / "a.tif", STACK[0])
    with resumable.resuming(tmp_path / "b.tif", "", False) as (partial, _):
        deepcam("upscale", tmp_path / "a.tif", tmp_path / "b.tif", BICUBIC).assert_refused(
            "another job"
        )
        partial.touch()


def test_the_absurd_and_what_the_disk_cannot_take_are_refused_unread(
    tmp_path, deepcam, monkeypatch
):
    for shape, target, words in [
        ((10**6,) * 3, "b.zarr", "no acquisition"),
        ((10**5, 10**4, 10**4), "b.zarr", "GB free"),
        ((10**5, 10**4, 10**4), "b.png", ".ome.zarr"),
    ]:
        zarr.create_array(
            tmp_path / "a.zarr", shape=shape, chunks=(1, 99, 99), dtype="u2", overwrite=True
        )
        deepcam("upscale", tmp_path / "a.zarr", tmp_path / target).assert_refused(words)
    tifffile.imwrite(tmp_path / "a.tif", STACK[0])
    usage = shutil.disk_usage(tmp_path)._replace(free=3 * STACK[0].nbytes)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    deepcam("upscale", tmp_path / "a.tif", tmp_path / "b.tif", BICUBIC).assert_refused("GB free")
    assert {path.name for path in tmp_path.iterdir()} == {"a.zarr", "a.tif"}


@pytest.mark.slow
def test_memory_stays_level_with_ten_times_the_slices(tmp_path, deepcam, monkeypatch):
    monkeypatch.setattr(regions, "USUAL_VALUES", 1)
    monkeypatch.setattr(planes, "KEPT_VALUES", 2**17)

    def peak(count):
        tifffile.imwrite(
            path := tmp_path / f"{count}.tif", np.resize(counts((128, 256)), (count, 128, 256))
        )
        tracemalloc.start()
        assert deepcam("upscale", path, tmp_path / f"{count}b.tif", BICUBIC).status == 0
        deepcam_jax.evaluate("bicubic", path, scale=2)
        assert [*map(len, Originals(path).examples(deepcam_jax.Recipe()).stacks)] == [4]
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(9)  # which compiles
    assert peak(100) < 1.25 * peak(10)


def test_pairs_that_are_too_large_are_cut_at_the_same_places(monkeypatch):
    monkeypatch.setattr(planes, "KEPT_VALUES", 2**15)
    monkeypatch.setattr(regions, "SIDE", 32)
    inputs = counts((20, 64, 96))
    recipe = deepcam_jax.finetune_preset("pairs", context=1, measure_noise=False)
    (stack,) = (
        Pairs([inputs.repeat(2, 1).repeat(2, 2)], [inputs], recipe, "ZYX").examples(recipe).stacks
    )
    assert 4 <= len(stack) < 20
    everywhere = np.pad(inputs, [(1, 1), (0, 0), (0, 0)], "reflect")
    windows = np.lib.stride_tricks.sliding_window_view(everywhere, (3, 32, 32))[:, ::32, ::32]
    for example in stack:
        np.testing.assert_array_equal(example.target[::2, ::2], example.input)
        assert (windows == example.window).all(axis=(3, 4, 5)).any()


def test_a_plane_over_the_limit_is_scored_in_parts(monkeypatch):
    truth = counts((200, 64)).astype("f") / 1000
    inputs = truth + np.random.default_rng(0).normal(0, 0.01, truth.shape).astype("f")
    monkeypatch.setattr(interface, "MAX_PIXELS", 1000)
    monkeypatch.setattr(regions, "MOST_PIXELS", 8 * 64 * 96)
    scores = deepcam_jax.evaluate("bicubic", [truth], inputs=[inputs], scale=1, value_range=(0, 1))
    errors = [part.mean() for part in np.split(np.square(truth - inputs), [96])]
    found = [scores["images"][name]["psnr"] for name in ("0@0", "0@96")]
    np.testing.assert_allclose(found, -10 * np.log10(errors), atol=1e-3)


@hypothesis.given(st.data())
def test_a_region_of_a_raw_array_is_that_of_numpy(data):
    shape = tuple(data.draw(st.lists(st.integers(1, 4), min_size=1, max_size=4)))
    values = np.arange(np.prod(shape), dtype=">u2").reshape(shape)
    parts = values.reshape(int(np.prod(shape[: data.draw(st.integers(0, len(shape)))])), -1)
    file = io.BytesIO(b"".join(b"gap" + part.tobytes() for part in parts))
    layout = lazy.Layout(
        shape, values.dtype, [3 + i * (3 + parts[0].nbytes) for i in range(len(parts))]
    )
    starts = [data.draw(st.integers(0, side - 1)) for side in shape]
    key = tuple(data.draw(st.sampled_from([i, slice(i, None), slice(i + 1)])) for i in starts)
    np.testing.assert_array_equal(layout.read(file, key), values[key])
    values[key] += 1000
    layout.write(file, key, values[key])
    np.testing.assert_array_equal(layout.read(file, ()), values)


@pytest.mark.parametrize(
    "options",
    [
        {"byteorder": ">"},
        {"tile": (16, 32)},
        {"rowsperstrip": 7, "compression": "lzw", "predictor": True},
        {"tile": (2, 16, 16), "volumetric": True, "compression": "zlib"},
        {"photometric": "rgb", "planarconfig": "separate", "tile": (16, 16)},
    ],
)
def test_rows_of_a_tiff_are_those_that_tifffile_reads_and_a_cut_is_named(options, tmp_path):
    stack, path = counts((5, 3, 40, 56)), Path(tmp_path, "a.tif")
    tifffile.imwrite(path, stack, **{"photometric": "minisblack"} | options)
    pixels = read_picture(path).pixels
    np.testing.assert_array_equal(pixels[1:4, :, 13:37, 5:50], stack[1:4, :, 13:37, 5:50])
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(deepcam_jax.InputError, match=r"cut short.*(page |slice |@)\d"):
        np.asarray(read_picture(path).pixels)
