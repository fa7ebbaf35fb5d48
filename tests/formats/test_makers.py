"""CZI, ND2, LIF and MRC, against what each one's own library says."""

import io

import liffile
import mrcfile
import nd2
import numpy as np
import ome_types
import pytest
import tifffile
import zeiss
from support import assert_within_a_level, counts, read_store

from deepcam_jax import upscale
from deepcam_jax.formats.reading import read_picture

BICUBIC = "--model=bicubic"


def real(data, name):
    return data("formats/microscopes") / name


def nd2_series(path):
    with nd2.ND2File(path) as file:
        yield file.asarray(), dict(zip("XYZ", file.voxel_size(), strict=True))


def lif_series(path):
    with liffile.LifFile(path) as file:
        for image in file.images:
            steps = {x: np.diff(image.coords[x])[0] for x in "XYZ" if x in image.coords}
            yield image.asarray(), {axis: 1e6 * step for axis, step in steps.items()}


MAKERS = {
    "CellDivision_T3_Z6_CH1_X300_Y200_DCV_ZSTD.czi": zeiss.read,
    "FOV7_HV110_P0500510000.czi": zeiss.read,
    "WellD6-7_S2.czi": zeiss.read,
    "cluster.nd2": nd2_series,
    "LeicaLASX_wavelength-sweep_example.lif": lif_series,
}


@pytest.mark.parametrize("name", MAKERS)
def test_real_files_keep_their_pixels_shape_and_calibration(name, data, enlarge):
    source = real(data, name)
    target = enlarge(source, name, BICUBIC)
    assert target.name.endswith(".ome.tif")
    with tifffile.TiffFile(target) as file:
        shapes, images = (
            [one.shape for one in file.series],
            ome_types.from_xml(file.ome_metadata).images,
        )
    every = zip(MAKERS[name](source), read_picture(source).series, shapes, images, strict=True)
    for (pixels, sizes), picture, shape, image in every:
        np.testing.assert_array_equal(picture.pixels, pixels)
        assert shape == (*pixels.shape[:-2], 2 * pixels.shape[-2], 2 * pixels.shape[-1])
        for axis, size in sizes.items():
            found = getattr(image.pixels, f"physical_size_{axis.lower()}")
            assert found == (pytest.approx(size / (1 + (axis != "Z"))) if size else None)


@pytest.mark.parametrize("name", [*MAKERS, "MT.mrc", "test_ngff_image_v04.ome.zarr.zip"])
def test_a_real_file_that_is_cut_short_gets_one_line(name, data, tmp_path, deepcam):
    content = real(data, name).read_bytes()
    for share in (0.02, 0.7):
        (tmp_path / name).write_bytes(content[: int(share * len(content))])
        outcome = deepcam("upscale", tmp_path / name, tmp_path / "b.tif", BICUBIC)
        outcome.assert_refused(tmp_path / name, "cut short")


def test_an_ome_tiff_that_is_cut_in_its_description_is_refused(tmp_path, deepcam):
    tifffile.imwrite(
        path := tmp_path / "a.ome.tif", counts((2, 2, 20, 30)), metadata={"axes": "ZCYX"}
    )
    path.write_bytes(path.read_bytes()[:-50])
    deepcam("upscale", path, tmp_path / "b.tif").assert_refused("cut short", "description")


def test_the_czi_equals_its_twin_and_real_stores_keep_their_scale(data, enlarge):
    folder = data("formats/microscopes")
    twins = (read_picture(one).pixels for one in folder.glob("FOV7*"))
    np.testing.assert_array_equal(*twins)
    for source in folder.glob("*.ome.zarr*"):
        old = read_store(source if source.is_file() else source / "0").images[0]
        new = read_store(enlarge(source, "b.zarr", BICUBIC)).images[0]
        assert (list(new.dims), new.axes_units) == (list(old.dims), old.axes_units)
        assert new.scale == old.scale | {axis: old.scale[axis] / 2 for axis in "yx"}


def test_frame_intervals(data):
    folder = data("formats/microscopes")
    with nd2.ND2File(folder / "cluster.nd2") as file:
        times = [event["Time [s]"] for event in file.events() if event["Z Index"] == 0]
    for name, seconds in (("cluster.nd2", np.diff(times).mean()), (next(iter(MAKERS)), 60.0755)):
        assert read_picture(folder / name).calibration.axes["T"].step == pytest.approx(seconds)


def test_a_missing_slice_of_a_czi_keeps_its_place(tmp_path):
    tiles = [{"data": np.full((8, 8, 1), z, "u1"), "plane": {"Z": z}} for z in (2, 3, 5)]
    zeiss.write(tmp_path / "a.czi", tiles)
    picture = read_picture(tmp_path / "a.czi")
    assert picture.pixels[:, 0, 0].tolist() == [2, 3, 0, 5]
    assert "1 of its frames" in picture.notes[0]


def test_a_scene_with_fewer_channels_keeps_their_names(tmp_path):
    tiles = [
        {"data": np.ones((8, 8, 1), "u2"), "scene": s, "location": (20 * s, 0), "plane": {"C": c}}
        for s, c in ((0, 0), (0, 1), (1, 1))
    ]
    zeiss.write(tmp_path / "a.czi", tiles, channel_names={0: "DAPI", 1: "GFP"})
    names = [[x.name for x in one.channels] for one in read_picture(tmp_path / "a.czi").series]
    assert names == [["DAPI", "GFP"], ["GFP"]]


def test_a_czi_in_colour_in_tiles_and_with_slices_that_start_late(tmp_path):
    rgb = counts((2, 3, 20, 30)).transpose(0, 2, 3, 1)
    bgr, tiles = rgb[..., ::-1], []
    for z, left in np.ndindex(2, 2):
        tile = np.ascontiguousarray(bgr[z, :, 15 * left :][:, :15])
        tiles.append({"data": tile, "location": (15 * left - 7, 100), "plane": {"Z": z + 5}})
    zeiss.write(tmp_path / "a.czi", tiles)
    picture = read_picture(tmp_path / "a.czi")
    assert picture.image.axes == "ZYXS"
    np.testing.assert_array_equal(picture.pixels, rgb)
    np.testing.assert_array_equal(picture.pixels[1, 5:9], rgb[1, 5:9])


@pytest.mark.parametrize(
    ("shape", "dtype"), [((20, 30), "i1"), ((3, 20, 30), ">i2"), ((2, 3, 20, 30), "f4")]
)
def test_an_mrc_keeps_its_header_and_gets_true_statistics(shape, dtype, tmp_path, enlarge):
    volume = (counts(shape) // 10).astype(dtype)
    with mrcfile.new(tmp_path / "a.mrc", volume) as file:
        file.voxel_size, file.header.origin, file.header.exttyp = (2, 3, 5), (10, 20, 30), b"SERI"
        file.set_extended_header(np.frombuffer(b"tilts!!!", "V1"))
    target = enlarge(tmp_path / "a.mrc", "b.mrc", BICUBIC)
    assert mrcfile.validate(target, io.StringIO())
    with mrcfile.open(target) as file:
        assert_within_a_level(file.data, upscale(volume, "bicubic", axes="TZYX"[-len(shape) :]))
        assert (file.voxel_size.item(), file.header.origin.item()) == (
            (1, 1.5, 5),
            (9.5, 19.25, 30),
        )
        assert file.extended_header.tobytes() == b"tilts!!!"
    back = enlarge(enlarge(target, "c.ome.tif", BICUBIC), "d.mrc", BICUBIC)
    assert mrcfile.validate(back)
    with mrcfile.open(back) as file:
        assert file.data.shape[:-2] == shape[:-2]
        assert file.voxel_size.item() == pytest.approx((0.25, 0.375, 5))


@pytest.mark.filterwarnings("ignore:Map ID|Unrecognised machine")
@pytest.mark.parametrize("name", ["MT.mrc", "EMD-3197.map"])
def test_real_mrc_files(name, data, enlarge):
    source = data("formats/microscopes") / name
    with (
        mrcfile.open(source, permissive=True) as old,
        mrcfile.open(enlarge(source, name, BICUBIC), permissive=True) as new,
    ):
        assert_within_a_level(new.data, upscale(old.data, "bicubic", axes="ZYX"))
        np.testing.assert_allclose(
            np.multiply(new.voxel_size.item(), (2, 2, 1)), old.voxel_size.item()
        )


def test_an_mrc_refuses_channels(tmp_path, deepcam):
    tifffile.imwrite(tmp_path / "a.tif", counts((2, 20, 30)), metadata={"axes": "CYX"})
    deepcam("upscale", tmp_path / "a.tif", tmp_path / "b.mrc", BICUBIC).assert_refused(
        "one channel"
    )
