"""Stores are written and read back by ngff-zarr. Bicubic stands in for a model."""

import json
import shutil
import sys

import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image
from skimage.transform import downscale_local_mean
from support import assert_within_a_level, contents, counts, read_store, write_store

from deepcam_jax import evaluate, save, upscale
from deepcam_jax.model.shipped import bicubic_model

STACK, BICUBIC = counts((2, 3, 24, 300)), "--model=bicubic"


@pytest.fixture
def copy(enlarge, tmp_path, deepcam):
    """Runs a model that changes nothing. What it said is left in `copy.said`."""
    save(bicubic_model(1), tmp_path / "identity")

    def run(source, name, *flags):
        outcome = deepcam(
            "restore", source, tmp_path / name, "--model", tmp_path / "identity", *flags
        )
        assert outcome.status == 0, outcome.err
        run.said = outcome.err
        return tmp_path / name

    return run


@pytest.mark.parametrize(
    ("version", "flags"), [("0.4", []), ("0.5", []), ("0.4", ["--zarr_version=0.5"])]
)
def test_axes_scale_channels_and_pyramid(version, flags, tmp_path, enlarge):
    scale, start = {"z": 3.0, "y": 0.5, "x": 0.25}, {"z": 7.0, "y": -10.0, "x": 4.0}
    units = {"z": "nanometer", "y": "micrometer", "x": "micrometer"}
    said = {"scale": scale, "translation": start, "axes_units": units}
    source = write_store(tmp_path / "a.zarr", STACK, "CZYX", 50, version, **said)
    window, root = {"start": 0, "end": 9, "min": 0, "max": 99}, zarr.open_group(source)
    shown = [{"label": "<µ&>", "color": "00FF7F", "window": window}] * 2
    omero = {"omero": {"channels": shown}}
    root.attrs.update({"ome": root.attrs["ome"] | omero} if version == "0.5" else omero)
    before = contents(source)

    store = read_store(target := enlarge(source, "b.ome.zarr", BICUBIC, *flags))
    assert (target / "zarr.json").exists() == (version == "0.5" or bool(flags))
    finest, half, _ = store.images
    assert_within_a_level(finest.data, upscale(STACK, "bicubic", axes="CZYX"))
    assert_within_a_level(half.data, downscale_local_mean(np.asarray(finest.data), (1, 1, 2, 2)))
    assert list(finest.dims) == list("czyx")
    assert units.items() <= finest.axes_units.items()
    assert [finest.scale[axis] for axis in "zyx"] == [3, 0.25, 0.125]
    assert [finest.translation[axis] for axis in "zyx"] == [7, -10.125, 3.9375]
    assert scale.items() <= half.scale.items()
    assert start.items() <= half.translation.items()
    assert {(x.label, x.color) for x in store.metadata.omero.channels} == {("<µ&>", "00FF7F")}

    with tifffile.TiffFile(enlarge(source, "b.ome.tif", BICUBIC)) as file:
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
        assert (file.series[0].axes, pixels["PhysicalSizeX"]) == ("CZYX", 0.125)
    assert (pixels["PhysicalSizeZ"], pixels["PhysicalSizeZUnit"]) == (3, "nm")
    assert (pixels["Channel"][1]["Name"], pixels["Channel"][1]["Color"]) == ("<µ&>", 0x00FF7FFF)
    assert contents(source) == before


def test_a_hyperstack_gets_the_order_of_ome_zarr_and_keeps_its_calibration(tmp_path, copy):
    said = {"axes": "ZCYX", "unit": "micron", "spacing": 2.5}
    tifffile.imwrite(tmp_path / "a.tif", STACK, imagej=True, resolution=(4, 5), metadata=said)
    image = read_store(copy(tmp_path / "a.tif", "b.zarr")).images[0]
    np.testing.assert_array_equal(image.data, STACK.swapaxes(0, 1))
    assert [image.scale[axis] for axis in "zyx"] == [2.5, 0.2, 0.25]
    assert image.axes_units["x"] == "micrometer"
    with tifffile.TiffFile(copy(tmp_path / "a.tif", "b.ome.tif")) as file:
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
        assert (file.series[0].axes, pixels["PhysicalSizeY"]) == ("ZCYX", 0.2)
        np.testing.assert_array_equal(file.asarray(), STACK)


def test_axes_that_are_given_say_how_to_treat_a_store_and_do_not_rename_it(tmp_path, copy):
    source = write_store(tmp_path / "a.zarr", STACK, "TZYX", 50)
    image = read_store(copy(source, "b.zarr", "--axes=CZYX")).images[0]
    assert list(image.dims) == list("tzyx")
    np.testing.assert_array_equal(image.data, STACK)


def test_colours_become_channels_and_unnamed_axes_are_told(tmp_path, copy):
    Image.fromarray(rgb := np.moveaxis(STACK[0] // 4, 0, 2).astype("u1")).save(tmp_path / "a.png")
    store = read_store(copy(tmp_path / "a.png", "b.zarr"))
    np.testing.assert_array_equal(store.images[0].data, np.moveaxis(rgb, 2, 0))
    assert [x.color for x in store.metadata.omero.channels] == ["FF0000", "00FF00", "0000FF"]
    zarr.create_array(tmp_path / "plain.zarr", data=STACK[0])
    assert list(read_store(copy(tmp_path / "plain.zarr", "c.zarr")).images[0].dims) == list("zyx")
    assert "unnamed axes are written as z" in copy.said
    assert (
        next(iter(read_store(copy(tmp_path / "plain.zarr", "d.zarr", "--axes=TYX")).images[0].dims))
        == "t"
    )


def test_labels_are_copied_or_named_and_never_restored(tmp_path, copy, enlarge, deepcam):
    source = write_store(tmp_path / "a.zarr", STACK[0], "ZYX", 50)
    zarr.open_group(source).create_group("labels", attributes={"labels": ["nuclei"]})
    labels = write_store(source / "labels/nuclei", STACK[1] // 200, "ZYX", 50)
    zarr.open_group(labels).attrs["image-label"] = {"version": "0.4"}
    zipped = shutil.make_archive(tmp_path / "a.zarr", "zip", tmp_path, "a.zarr")
    for index, one in enumerate((source, zipped)):
        assert contents(copy(one, f"{index}.zarr") / "labels") == contents(source / "labels")
    assert not (enlarge(source, "b.zarr", BICUBIC) / "labels").exists()
    assert "labels (nuclei)" in enlarge.said
    copy(source, "b.tif")
    assert "labels (nuclei)" in copy.said
    deepcam("restore", labels, tmp_path / "c.zarr").assert_refused("holds labels")


def test_several_series_and_plates_keep_their_layout(tmp_path, copy):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        for one in (STACK[0, :2], STACK[1, :2, :20]):
            file.write(one, metadata={"axes": "ZYX"})
    target = copy(copy(tmp_path / "a.ome.tif", "b.zarr"), "c.zarr")
    assert json.loads((target / ".zattrs").read_text()) == {"bioformats2raw.layout": 3}
    np.testing.assert_array_equal(read_store(target / "1").images[0].data, STACK[1, :2, :20])

    wells = [{"path": f"B/{i}", "rowIndex": 0, "columnIndex": i} for i in (0, 1)]
    plate = {"plate": {"wells": wells, "version": "0.4"}}
    root = zarr.open_group(tmp_path / "plate.zarr", zarr_format=2, attributes=plate)
    for index in (0, 1):
        root.create_group(f"B/{index}", attributes={"well": {"images": [{"path": "0"}]}})
        write_store(tmp_path / f"plate.zarr/B/{index}/0", STACK[index], "ZYX", 50)
    target = copy(tmp_path / "plate.zarr", "d.zarr")
    assert zarr.open_group(target).attrs.asdict() == plate
    assert zarr.open_group(target)["B/1"].attrs["well"]["images"] == [{"path": "0"}]
    np.testing.assert_array_equal(read_store(target / "B/1/0").images[0].data, STACK[1])


@pytest.mark.parametrize("version", ["0.4", "0.5"])
@pytest.mark.parametrize(
    "damage", [lambda x: x[: len(x) // 2], lambda x: x[:-9], lambda x: b"", lambda x: x[::-1]]
)
def test_a_damaged_chunk_is_named(version, damage, tmp_path, deepcam, copy):
    source = write_store(tmp_path / "a.zarr", STACK[0], "ZYX", (1, 24, 100), version)
    for one in (source, copy(source, "own.zarr")):
        chunk = sorted(path for path in one.rglob("[0-9]") if path.is_file())[1]
        chunk.write_bytes(damage(chunk.read_bytes()))
        outcome = deepcam("upscale", one, tmp_path / "b.zarr", BICUBIC)
        outcome.assert_refused("damaged", f"chunk {chunk.relative_to(one).as_posix()}")
        assert not (tmp_path / "b.zarr").exists()


def test_a_chunk_that_blosc_could_not_compress_is_not_read_past_its_end(tmp_path, deepcam):
    noise = np.random.default_rng(0).integers(2**16, size=(64, 64), dtype="u2")
    zarr.create_array(tmp_path / "a.zarr", data=noise, zarr_format=2, compressors={"id": "blosc"})
    (tmp_path / "a.zarr/0.0").write_bytes((tmp_path / "a.zarr/0.0").read_bytes()[:-100])
    deepcam("restore", tmp_path / "a.zarr", tmp_path / "b.zarr").assert_refused("chunk 0.0")


def test_a_store_is_one_input_and_is_never_written_into(tmp_path, deepcam):
    source = write_store(tmp_path / "in/a.ome.zarr", STACK[0], "ZYX", 50)
    before, words = contents(source), ("upscale", tmp_path / "in", tmp_path / "out", BICUBIC)
    assert deepcam(*words).out.startswith("1 done")
    assert deepcam(*words).out.startswith("0 done, 1 skipped")
    assert [path.name for path in (tmp_path / "out").glob("[!.]*")] == ["a.ome.zarr"]
    for images in (source, tmp_path / "in"):
        assert list(evaluate("bicubic", images)["images"]) == ["a.ome#1", "a.ome#2", "a.ome#3"]
    for inner, target in (("", ""), ("", "b.zarr"), ("scale0", ""), ("", "folder/")):
        outcome = deepcam("upscale", source / inner, f"{source}/{target}", "--overwrite")
        outcome.assert_refused("input")
    assert contents(source) == before
    deepcam("upscale", source, tmp_path / "out/a.ome.zarr").assert_refused("--overwrite")
    (notes := tmp_path / "mine.zarr/notes.txt").parent.mkdir()
    notes.touch()
    deepcam("upscale", source, notes.parent, "--overwrite", BICUBIC).assert_refused("other files")
    (source / ".zattrs").unlink()
    (source / ".zmetadata").unlink(missing_ok=True)
    deepcam("upscale", source, tmp_path / "b.zarr").assert_refused("describes no image")


def test_without_the_extra_the_error_gives_the_command(tmp_path, deepcam, monkeypatch):
    source = write_store(tmp_path / "a.zarr", STACK[0], "ZYX", 50)
    (tmp_path / "a.czi").write_bytes(b"ZISRAWFILE")
    tifffile.imwrite(tmp_path / "a.tif", STACK[0, 0])
    for module in ("zarr", "czifile", "distributed"):
        monkeypatch.setitem(sys.modules, module, None)
    for names in (["a.zarr", "b.tif"], ["a.czi", "b.tif"], ["a.tif", "b.zarr"]):
        outcome = deepcam("upscale", *(tmp_path / name for name in names), BICUBIC)
        outcome.assert_refused("pip install '.[microscopy]'")
    deepcam("restore", source, tmp_path / "b.tif", "--scheduler=x").assert_refused("[microscopy]")
