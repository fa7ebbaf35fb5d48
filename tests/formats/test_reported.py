"""Files that their libraries read rightly, and that a reader of its own would not."""

import struct
import types
import zlib
from xml.etree import ElementTree

import mrc
import mrcfile
import numpy as np
import ome_types
import pytest
import tifffile
import zarr
import zeiss
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, counts, read_store, write_store

from deepcam_jax import InputError, restore, restore_file, upscale_file
from deepcam_jax.formats.reading import read_picture

STACK = counts((2, 3, 20, 30))


def copied(source, target, **options):
    return restore_file(source, target, strength=0, overwrite=True, **options)


def ome_pixels(path):
    with tifffile.TiffFile(path) as file:
        return ome_types.from_xml(file.ome_metadata, validate=True).images[0].pixels


@pytest.mark.parametrize(
    ("name", "axes", "sizes"),
    [
        ("padded_colour_lif/in.lif", "YXS", None),
        ("unsigned_mrc/in.mrc", "ZYX", None),
        ("lsm_stack/in.lsm", "TZCYX", (0.2, 0.2, 1.5)),
        ("lsm_two_channels/in.lsm", "TZCYX", (0.2, 0.2, 1.5)),
        ("scanimage_channels/in.tif", "TCYX", None),
        ("ome_file_set/in/c1.ome.tif", "CZYX", (0.3, 0.3, 2)),
        ("sem_banner/in.tif", "YX", None),
        ("micron_zarr/in.ome.zarr", "ZYX", (0.5, 0.5, 2)),
        ("nested_chunks/in.ome.zarr", "ZYX", None),
    ],
)
def test_a_reported_file_keeps_its_pixels_axes_and_voxels(name, axes, sizes, data, tmp_path):
    source = data("cases/reported") / name
    truth = np.load(data("cases/reported") / name.split("/")[0] / "truth.npy").squeeze()
    with tifffile.TiffFile(copied(source, tmp_path / "b.tif")) as file:
        output = file.asarray().squeeze()
        long = "".join(
            axis
            for axis, side in zip(file.series[0].axes, file.series[0].shape, strict=True)
            if side > 1
        )
        assert long.replace("I", "Z") == axes
    np.testing.assert_array_equal(output, np.asarray(read_picture(source).pixels).squeeze())
    assert np.corrcoef(output.ravel(), truth.ravel())[0, 1] > 0.6
    if sizes:
        pixels = ome_pixels(tmp_path / "b.tif")
        assert (pixels.physical_size_x, pixels.physical_size_y, pixels.physical_size_z) == sizes


def test_every_file_of_the_test_data_gives_its_pinned_pixels(data):
    """The list holds each file's name, and a checksum of its axes, roles, type and values."""
    root = data("formats").parent
    for line in (ROOT / "tests/formats/pinned.txt").read_text("utf-8").splitlines():
        expected, name = line.split(maxsplit=1)
        assert f"{checksum(root / name):08x}" == expected, name


def checksum(path):
    total = 0
    for picture in read_picture(path).series:
        image = picture.image
        facts = image.axes, image.pixels.shape, image.dtype.name, [x.name for x in image.roles]
        total = zlib.crc32(repr(facts).encode(), total)
        if path.suffix.lower() not in (
            ".jpg",
            ".jxl",
            ".avif",
            ".heic",
            ".webp",
        ):  # decoders differ
            total = zlib.crc32(np.ascontiguousarray(image.pixels, image.dtype), total)
    return total


def test_time_stamps_that_are_lost_get_a_line(data, tmp_path, deepcam):
    for name in ("formats/microscopes/scanimage.tif", "cases/reported/scanimage_channels/in.tif"):
        words = "restore", data(name), tmp_path / "b.tif", "--strength=0", "--overwrite"
        assert "time stamps" in deepcam(*words).err


def write_set(folder, names):
    """A file for each channel. `names` are how the description refers to them."""
    places = "".join(
        f'<TiffData FirstC="{i}" IFD="0" PlaneCount="3"><UUID FileName="{x}">u{i}</UUID></TiffData>'
        for i, x in enumerate(names)
    )
    sizes = 'SizeX="30" SizeY="20" SizeZ="3" SizeC="2" SizeT="1" PhysicalSizeX="0.3"'
    pixels = f'<Pixels DimensionOrder="XYZCT" Type="uint16" {sizes}>{places}</Pixels>'
    for index, name in enumerate(names):
        (folder / name).parent.mkdir(exist_ok=True)
        xml = f'<OME xmlns="x" UUID="u{index}"><Image>{pixels}</Image></OME>'
        options = {"description": xml, "metadata": None, "photometric": "minisblack"}
        tifffile.imwrite(folder / name, STACK[index], **options)


def test_a_set_of_files_is_one_input_and_none_of_it_is_overwritten(tmp_path):
    write_set(tmp_path / "in", ["a.ome.tif", "b.ome.tif"])
    (output,) = copied(tmp_path / "in", tmp_path / "out").done
    np.testing.assert_array_equal(tifffile.imread(output), STACK)
    with pytest.raises(InputError, match="is the input"):
        copied(tmp_path / "in/a.ome.tif", tmp_path / "in/b.ome.tif")


def test_a_missing_file_of_a_set_is_named(tmp_path):
    write_set(tmp_path, ["a.ome.tif", "b.ome.tif"])
    (tmp_path / "b.ome.tif").unlink()
    assert "b.ome.tif, which is not beside it" in read_picture(tmp_path / "a.ome.tif").notes[0]


def test_no_file_outside_the_folder_is_read(tmp_path):
    write_set(tmp_path / "in", ["a.ome.tif", "../b.ome.tif"])
    output = copied(tmp_path / "in/a.ome.tif", tmp_path / "out.tif")
    np.testing.assert_array_equal(tifffile.imread(output), STACK[0])
    assert ome_pixels(output).physical_size_x == 0.3


def test_a_description_that_is_untrue_costs_no_page(tmp_path):
    for shape in ([5, 20, 30], [2, 20, 30]):
        options = {"description": f'{{"shape": {shape}}}', "metadata": None}
        tifffile.imwrite(tmp_path / "a.tif", STACK[0], photometric="minisblack", **options)
        np.testing.assert_array_equal(read_picture(tmp_path / "a.tif").pixels, STACK[0])


@pytest.mark.parametrize("name", ["a.ome.tif", "a.tif"])
def test_a_small_series_that_the_file_describes_is_no_thumbnail(tmp_path, name):
    images = counts((64, 64)), counts((16, 16))
    with tifffile.TiffWriter(tmp_path / name) as file:
        for image in images:
            file.write(image)
    with tifffile.TiffFile(copied(tmp_path / name, tmp_path / "out" / name)) as file:
        for series, image in zip(file.series, images, strict=True):
            np.testing.assert_array_equal(series.asarray(), image)


@pytest.mark.parametrize("depth", [1, 6])
def test_a_second_picture_of_half_the_size_is_no_pyramid(tmp_path, depth):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for side in (64, 32):
            file.write(counts((depth, side, side)), metadata=None)
    with pytest.raises(InputError, match=f"{2 * depth} pages of different sizes"):
        read_picture(tmp_path / "a.tif")


def test_images_with_different_pixels_are_not_stacked(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for density in (1e4, 4e4):
            file.write(STACK[0, 0], resolution=(density, density), resolutionunit="centimeter")
    with tifffile.TiffFile(copied(tmp_path / "a.tif", tmp_path / "b.tif")) as file:
        assert [page.resolution[0] for page in file.pages] == [1e4, 4e4]


def test_frames_that_were_appended_to_a_hyperstack_are_kept(tmp_path):
    frames = STACK.reshape(6, 20, 30)
    tifffile.imwrite(tmp_path / "a.tif", frames[:2], imagej=True, metadata={"axes": "TYX"})
    for frame in frames[2:]:
        tifffile.imwrite(tmp_path / "a.tif", frame, append="force", metadata=None)
    output = copied(tmp_path / "a.tif", tmp_path / "b.tif")
    np.testing.assert_array_equal(tifffile.imread(output), frames)


@pytest.mark.parametrize(
    "options",
    [
        {"photometric": "miniswhite", "imagej": True},
        {"photometric": "miniswhite", "ome": True},
        {"photometric": "minisblack", "bitspersample": 12, "metadata": None},
    ],
    ids=str,
)
def test_the_counts_of_a_stack_are_neither_inverted_nor_stretched(tmp_path, options):
    tifffile.imwrite(tmp_path / "a.tif", stack := STACK.reshape(6, 20, 30) % 4096, **options)
    with tifffile.TiffFile(copied(tmp_path / "a.tif", tmp_path / "b.tif")) as file:
        np.testing.assert_array_equal(file.asarray(), stack)
        assert file.pages.first.photometric.name.lower() == options["photometric"]


def test_a_frame_of_floats_that_shows_zero_as_white_keeps_its_values(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", frame := np.float32(STACK[0, 0]), photometric="miniswhite")
    output = copied(tmp_path / "a.tif", tmp_path / "b.tif")
    np.testing.assert_array_equal(tifffile.imread(output), frame)


def test_colour_floats_are_not_described_for_imagej_which_has_none(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.uint8(counts((4, 20, 30, 3))), imagej=True)
    output = copied(tmp_path / "a.tif", tmp_path / "b.tif", dtype="float32")
    assert ome_pixels(output).type.value == "float"


def test_a_position_passes_from_format_to_format(tmp_path):
    place = {"PositionX": [0.105], "PositionXUnit": ["mm"]}
    about = {"axes": "YX", "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1, "Plane": place}
    tifffile.imwrite(tmp_path / "a.ome.tif", STACK[0, 0], metadata=about)
    store = copied(tmp_path / "a.ome.tif", tmp_path / "b.ome.zarr")
    with mrcfile.open(map_path := copied(store, tmp_path / "c.mrc")) as file:
        assert file.header.origin.x == pytest.approx(105e4)
    (plane,) = ome_pixels(copied(map_path, tmp_path / "d.ome.tif")).planes
    assert (plane.position_x, plane.position_x_unit.value) == (pytest.approx(105e4), "Å")


def test_the_particles_of_an_mrcs_are_restored_one_by_one(tmp_path):
    mrcfile.write(tmp_path / "a.mrcs", particles := np.float32(counts((6, 32, 32))))
    output = mrcfile.read(restore_file(tmp_path / "a.mrcs", tmp_path / "b.mrcs"))
    np.testing.assert_allclose(output[2], restore(particles[2]), rtol=1e-4)


def test_what_is_absurd_is_refused_at_once_by_its_limit(tmp_path):
    xml = "<OME>" + "<a>" * 5000 + "</a>" * 5000 + "</OME>"
    tifffile.imwrite(tmp_path / "a.tif", STACK[0, 0], description=xml, metadata=None)
    zarr.create_array(tmp_path / "a.zarr", shape=(512, 512), chunks=(1, 1), dtype="u2")
    for name in ("a.tif", "a.zarr"):
        with pytest.raises(InputError, match="limit"):
            copied(tmp_path / name, tmp_path / "b.tif")


@pytest.mark.parametrize(
    ("stamp", "flags", "top", "is_signed"),
    [(1146047817, 0, 100, False), (1146047817, 1, 250, True), (0, 0, 250, False), (0, 0, 99, True)],
)
def test_the_bytes_of_an_mrc_are_signed_or_not_as_its_header_says(
    stamp, flags, top, is_signed, tmp_path
):
    values = np.uint8([[0, 100, 200, 250]] * 4)
    with mrcfile.new(tmp_path / "a.mrc", values.view("i1")) as file:
        file.header.dmin, file.header.dmax = 0, top
    content = bytearray((tmp_path / "a.mrc").read_bytes())
    struct.pack_into("<ii", content, 152, stamp, flags)
    (tmp_path / "a.mrc").write_bytes(content)
    output = mrcfile.read(copied(tmp_path / "a.mrc", tmp_path / "b.mrc"))
    np.testing.assert_array_equal(output, values.view("i1") if is_signed else values)


@pytest.mark.parametrize("mode", [3, 16, 101])
def test_other_modes_of_mrc_are_unsupported_not_damaged(mode, tmp_path):
    mrcfile.write(tmp_path / "a.mrc", STACK[0])
    content = bytearray((tmp_path / "a.mrc").read_bytes())
    struct.pack_into("<i", content, 12, mode)
    (tmp_path / "a.mrc").write_bytes(content)
    with pytest.raises(InputError, match=f"unsupported: MRC mode {mode}"):
        read_picture(tmp_path / "a.mrc")


def test_deltavision_keeps_its_wavelengths_and_gets_smaller_pixels(data, tmp_path):
    source = data("formats/microscopes/MT.mrc")
    with (
        mrc.DVFile(source) as old,
        mrc.DVFile(upscale_file(source, tmp_path / "b.mrc", "bicubic")) as new,
    ):
        changed = {"width", "height", "dx", "dy", "min", "max", "mean"}
        assert {x for x in old.hdr._fields if getattr(old.hdr, x) != getattr(new.hdr, x)} <= changed
        assert new.voxel_size == (old.hdr.dx / 2, old.hdr.dy / 2, old.hdr.dz)


def write_lif(path, pixels, dimensions):
    """One gray image. `dimensions` are Leica's numbers for its axes: 1 is X, 2 is Y and 3 is Z."""
    sides = zip(dimensions, pixels.shape, pixels.strides, strict=True)
    axes = "".join(
        f'<DimensionDescription DimID="{number}" NumberOfElements="{side}" Origin="0" '
        f'Length="{(side - 1) * number}e-7" Unit="m" BytesInc="{stride}" BitInc="0"/>'
        for number, side, stride in sides
    )
    channel = (
        '<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" Min="0" Max="1" Unit="" '
    )
    channel += 'NameOfMeasuredQuantity="" LUTName="Red" IsLUTInverted="0" BytesInc="0" BitInc="0"/>'
    image = f"<ImageDescription><Channels>{channel}</Channels><Dimensions>{axes}</Dimensions>"
    element = f'<Element Name="scan"><Data><Image>{image}</ImageDescription></Image></Data>'
    element += f'<Memory Size="{pixels.nbytes}" MemoryBlockID="M"/></Element>'
    xml = f'<LMSDataContainerHeader Version="2"><Element Name="a"><Children>{element}</Children>'
    xml += "</Element></LMSDataContainerHeader>"
    head = struct.pack("<IIBI", 0x70, 5 + 2 * len(xml), 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, pixels.nbytes, 0x2A, 1) + "M".encode("utf-16-le")
    path.write_bytes(head + block + pixels.tobytes())


@pytest.mark.parametrize(("pixels", "dimensions"), [(STACK[0, 0], (3, 1)), (STACK[0], (2, 3, 1))])
def test_an_xz_scan_is_restored(pixels, dimensions, tmp_path):
    write_lif(tmp_path / "a.lif", pixels, dimensions)
    output = copied(tmp_path / "a.lif", tmp_path / "b.ome.tif")
    np.testing.assert_array_equal(tifffile.imread(output), pixels)
    assert ome_pixels(output).physical_size_y == pytest.approx(0.3)


def test_a_colour_nd2_is_stored_as_bgr(data, monkeypatch):
    """No colour file is at hand, so a gray one stands in, with its frames replaced."""
    import nd2

    rgb = np.moveaxis(STACK[0], 0, 2)
    attributes = types.SimpleNamespace(
        heightPx=20, widthPx=30, sequenceCount=1, compressionType=None
    )
    monkeypatch.setattr(nd2.ND2File, "sizes", {"Y": 20, "X": 30, "S": 3})
    monkeypatch.setattr(nd2.ND2File, "attributes", attributes)
    monkeypatch.setattr(nd2.ND2File, "dtype", rgb.dtype)
    monkeypatch.setattr(nd2.ND2File, "read_frame", lambda self, index: rgb[..., ::-1])
    np.testing.assert_array_equal(read_picture(data("formats/microscopes/cluster.nd2")).pixels, rgb)


def test_a_czi_with_a_gap_in_its_scenes(tmp_path):
    tiles = [{"data": STACK[0, i, ..., None], "location": (100 * i, 0), "scene": i} for i in (0, 2)]
    zeiss.write(tmp_path / "a.czi", tiles)
    series = read_picture(tmp_path / "a.czi").series
    np.testing.assert_array_equal([one.pixels for one in series], STACK[0, ::2])


@pytest.mark.parametrize(
    ("unit", "symbol"), [("um", "µm"), ("µm", "µm"), ("micron", "µm"), ("decimeter", "dm")]
)
def test_any_spelling_of_a_unit_reaches_ome_tiff(unit, symbol, tmp_path):
    root = zarr.open_group(
        write_store(tmp_path / "a.zarr", STACK[0], "ZYX", 50, scale={"z": 2, "y": 3, "x": 3})
    )
    (multiscale,) = root.attrs["multiscales"]
    root.attrs["multiscales"] = [
        multiscale | {"axes": [x | {"unit": unit} for x in multiscale["axes"]]}
    ]
    pixels = ome_pixels(copied(tmp_path / "a.zarr", tmp_path / "b.ome.tif"))
    assert (pixels.physical_size_x, pixels.physical_size_x_unit.value) == (3, symbol)


def test_the_other_groups_of_a_well_get_a_line(tmp_path, deepcam):
    well = {"well": {"images": [{"path": "0"}]}}
    zarr.open_group(tmp_path / "a.zarr", zarr_format=2, attributes=well).create_group("tables")
    write_store(tmp_path / "a.zarr/0", STACK[0], "ZYX", 50)
    assert (
        "tables" in deepcam("restore", tmp_path / "a.zarr", tmp_path / "b.zarr", "--strength=0").err
    )


def test_the_ome_xml_of_a_store_is_valid_and_true(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for count in (5, 6):
            file.write(np.ones((count, 20, 30), "f2"))
    output = copied(tmp_path / "a.tif", tmp_path / "b.zarr")
    pixels = ome_types.from_xml(output / "OME/METADATA.ome.xml", validate=True).images[0].pixels
    array = read_store(output / "0").images[0].data
    assert (pixels.size_z, pixels.type.numpy_dtype) == (len(array), array.dtype) == (5, "float32")


def test_formats_that_are_not_read_are_counted_and_named(tmp_path, deepcam):
    names = ["a.h5", "b.ims", "c.dm3", "d.dm4", "e.nii", "f.nii.gz", "g.map.gz"]
    for name in names:
        (tmp_path / name).write_bytes(b"\x89HDF\r\n")
    outcome = deepcam("restore", tmp_path, tmp_path / "out")
    assert outcome.out == "0 done, 0 skipped, 7 failed\n"
    assert all(f"{name}: it is unsupported" in outcome.err for name in names)


@pytest.mark.parametrize("count", [2, 4])
@pytest.mark.parametrize("light", [0.2, 50])
def test_stains_in_an_array_are_not_taken_for_alpha(count, light):
    with pytest.raises(InputError, match="axes="):
        restore(np.random.default_rng(0).poisson(light, (40, 40, count)))


def test_64_bit_integers_are_restored_as_floats():
    np.testing.assert_allclose(
        restore(STACK[0, 0].astype(int)), restore(STACK[0, 0], dtype="d"), 1e-5
    )


def through_tifffile(folder, array, axes, steps):
    sizes = {f"PhysicalSize{axis}": step for axis, step in steps.items()}
    options = {"photometric": "minisblack", "metadata": {"axes": axes, **sizes}}
    tifffile.imwrite(folder / "a.ome.tif", array, **options)
    with tifffile.TiffFile(copied(folder / "a.ome.tif", folder / "b.ome.tif")) as file:
        pixels = ElementTree.fromstring(file.ome_metadata).find(".//{*}Pixels")
        found = {axis: float(pixels.get(f"PhysicalSize{axis}")) for axis in steps}
        return file.asarray(), file.series[0].axes, found


def through_zarr(folder, array, axes, steps):
    scale = {axis.lower(): steps.get(axis, 1) for axis in axes if axis != "C"}
    source = write_store(folder / "a.zarr", array, axes, 5, scale=scale)
    image = read_store(copied(source, folder / "b.zarr")).images[0]
    return image.data, "".join(image.dims).upper(), {x: image.scale[x.lower()] for x in steps}


def through_mrcfile(folder, array, axes, steps):
    mrcfile.write(folder / "a.mrc", array, True, [steps.get(axis, 1) for axis in "XYZ"])
    with mrcfile.open(copied(folder / "a.mrc", folder / "b.mrc")) as file:
        found = {axis: file.voxel_size[axis.lower()] for axis in steps}
        return file.data.copy(), "TZYX"[-file.data.ndim :], found


def through_czi(folder, array, axes, steps):
    """CZI is not written, so tifffile reads the output."""
    tiles = [
        {"data": array[place][..., None], "plane": dict(zip(axes, place, strict=False))}
        for place in np.ndindex(array.shape[:-2])
    ]
    scales = {f"scale_{axis.lower()}": step * 1e-6 for axis, step in steps.items()}
    zeiss.write(folder / "a.czi", tiles, **scales)
    pixels = ome_pixels(output := copied(folder / "a.czi", folder / "b.ome.tif"))
    with tifffile.TiffFile(output) as file:
        order = [file.series[0].axes.index(axis) for axis in axes]
        found = {axis: getattr(pixels, f"physical_size_{axis.lower()}") for axis in steps}
        return file.asarray().transpose(order), axes, found


@pytest.mark.parametrize(
    ("through", "stacks", "dtypes"),
    [
        (through_tifffile, ",Z,T,C,ZC,CZ,TZ,TZC,ZCT,CTZ", "u1 i1 u2 i2 u4 i4 f4 f8"),
        (through_zarr, ",Z,T,C,CZ,TC,TZ,TCZ", "u1 i1 u2 i2 u4 i4 f2 f4 f8"),
        (through_mrcfile, ",Z,TZ", "i1 u2 i2 f2 f4"),
        (through_czi, ",Z,T,C,ZC,TZ,TZC", "u1 u2 f4"),
    ],
)
@given(draws=st.data())
@settings(max_examples=12)
def test_values_axes_and_voxels_survive(through, stacks, dtypes, draws, tmp_path):
    axes = draws.draw(st.sampled_from(stacks.split(","))) + "YX"
    shape = [draws.draw(st.integers(2, 9 if axis in "YX" else 3)) for axis in axes]
    steps = {x: draws.draw(st.integers(1, 99)) / 16 for x in axes if x in "ZYX"}
    dtype, rng = np.dtype(draws.draw(st.sampled_from(dtypes.split()))), np.random.default_rng(0)
    ends = (-1e4, 1e4) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    array = rng.uniform(*ends, shape).astype(dtype)
    values, found_axes, found_steps = through(tmp_path, array, axes, steps)
    np.testing.assert_array_equal(np.asarray(values), array, strict=True)
    assert (found_axes, found_steps) == (axes, pytest.approx(steps))
