"""Stacks, bands, holes, ranges and calibrations. Pillow and OpenCV read what tifffile wrote."""

import json
from xml.etree import ElementTree

import cv2
import imagecodecs
import numpy as np
import pytest
import skimage.metrics
import tifffile
from PIL import Image, ImageSequence
from support import TINY, noisy, photographs, saved, unseen

import deepcam_jax
from deepcam_jax import InputError, upscale
from deepcam_jax.data.pairs import Pairs
from deepcam_jax.evaluation.scores import low_resolution
from deepcam_jax.formats.reading import read_picture

RGB = np.ascontiguousarray(unseen()[40:72, 60:108])
STACK = np.ascontiguousarray(np.moveaxis(RGB, 2, 0))
MODEL = "--model=best-x2"


@pytest.fixture
def through(tmp_path, enlarge):
    def run(samples, *flags, **options):
        tifffile.imwrite(tmp_path / "a.tif", samples, **{"metadata": None} | options)
        return Image.open(enlarge(tmp_path / "a.tif", "b.tif", *flags))

    return run


def pages(image):
    return np.array([np.asarray(page) for page in ImageSequence.Iterator(image)])


@pytest.mark.parametrize(
    "options",
    [
        {"photometric": "minisblack", "compression": "lzw"},
        {"photometric": "minisblack", "volumetric": True, "tile": (16, 16, 16)},
        {"imagej": True, "truncate": True, "metadata": {"axes": "ZYX"}},
        {"photometric": "minisblack", "truncate": True, "metadata": {}, "byteorder": ">"},
    ],
    ids=["pages", "volume", "one ImageJ page", "one tifffile page"],
)
def test_every_slice_is_enlarged(through, options):
    expected = [upscale(plane, "best-x2") for plane in STACK]
    np.testing.assert_array_equal(pages(through(STACK, MODEL, **options)), expected)


def test_a_stack_is_never_cut_short_in_silence(tmp_path, deepcam):
    first, *rest = map(Image.fromarray, STACK)
    source = saved(tmp_path, "a.tif", first, save_all=True, append_images=rest)
    deepcam("upscale", source, tmp_path / "b.png").assert_refused("3 slices", "write a .tif")
    source.write_bytes(source.read_bytes()[: Image.open(source).tag_v2.next - 2])
    deepcam("upscale", source, tmp_path / "b.tif").assert_refused("cut short")
    saved(tmp_path, "a.tif", first, save_all=True, append_images=[Image.new("L", (40, 40))])
    deepcam("upscale", source, tmp_path / "b.tif").assert_refused("different sizes")


@pytest.mark.parametrize("subifds", [0, 1])
def test_the_picture_behind_a_thumbnail_is_taken_unless_it_is_raw(tmp_path, subifds):
    def write(samples, photometric):
        with tifffile.TiffWriter(tmp_path / "a.tif") as file:
            file.write(RGB[::4, ::4], subfiletype=subifds, subifds=subifds, metadata=None)
            file.write(samples, photometric=photometric, metadata=None)
        return tmp_path / "a.tif"

    np.testing.assert_array_equal(read_picture(write(RGB, "rgb")).pixels, RGB)
    with pytest.raises(InputError, match="raw sensor data"):
        read_picture(write(STACK[0], "cfa"))


def test_planar_ycbcr_in_jpeg_has_its_colours(tmp_path):
    planes = np.moveaxis(np.asarray(Image.fromarray(RGB).convert("YCbCr")), 2, 0)
    strips = (imagecodecs.jpeg8_encode(np.ascontiguousarray(plane), 98) for plane in planes)
    layout = {"shape": planes.shape, "dtype": np.uint8, "planarconfig": "separate"}
    coding = {"photometric": "ycbcr", "compression": "jpeg", "subsampling": (1, 1)}
    tifffile.imwrite(tmp_path / "a.tif", strips, **layout, **coding, rowsperstrip=32)
    assert np.abs(read_picture(tmp_path / "a.tif").image.plane() - RGB.astype(int)).mean() < 1.5


@pytest.mark.parametrize("extra", [1, 3])
def test_each_band_is_data(tmp_path, enlarge, extra):
    outputs = []
    for level in (0, 200):
        bands = np.dstack([RGB, np.full((32, 48, extra), level, np.uint8)])
        tifffile.imwrite(tmp_path / "a.tif", bands, photometric="rgb", extrasamples=[0] * extra)
        content = enlarge(tmp_path / "a.tif", "b.tif").read_bytes()
        outputs.append(imagecodecs.tiff_decode(content))  # by libtiff
        assert (outputs[-1][..., 3:] == level).all()
    np.testing.assert_array_equal(outputs[0][..., :3], outputs[1][..., :3])
    np.testing.assert_array_equal(outputs[0][..., 0], upscale(RGB[..., 0]))
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert (file.pages[0].photometric, file.pages[0].extrasamples) == (2, (0,) * extra)


def test_a_flag_keeps_alpha_apart(tmp_path, enlarge):
    source = saved(tmp_path, "a.tga", np.dstack([RGB, 200 * (STACK[0] > 150)]).astype(np.uint8))
    output = cv2.imread(enlarge(source, "b.png", "--separate_alpha"), cv2.IMREAD_UNCHANGED)
    np.testing.assert_array_equal(output[..., 2::-1], upscale(RGB))
    assert (output[..., 3].min(), output[..., 3].max()) == (0, 200)


@pytest.mark.parametrize(("dtype", "hole"), [("f4", -9999), ("f4", np.nan), ("i2", -32768)])
@pytest.mark.parametrize("scale", [2, 2.5])
def test_holes_keep_their_value_and_spoil_no_neighbour(through, dtype, hole, scale):
    def slope(scale):
        rows, columns = (np.indices((int(32 * scale), int(48 * scale))) + 0.5) / scale
        return 3 * rows + 4 * columns - 100

    heights, tags = slope(1).astype(dtype), [] if np.isnan(hole) else [(42113, "s", 0, str(hole))]
    heights[10:20, 16:30] = hole
    output = through(heights, f"--scale={scale}", extratags=tags)
    assert output.tag_v2.get(42113) == (str(hole) if tags else None)
    values, inside = (
        np.array(output),
        np.s_[int(10 * scale) : int(20 * scale), int(16 * scale) : int(30 * scale)],
    )
    np.testing.assert_array_equal(values[inside], hole)
    errors = values - slope(scale)
    errors[inside] = 0
    assert np.abs(errors).max() < 4
    assert cv2.imread(output.filename, cv2.IMREAD_UNCHANGED).dtype == dtype


@pytest.mark.parametrize(
    ("dtype", "gain", "offset"),
    [
        ("f4", 4, 0),
        ("f4", 1e-6, 0),
        ("u2", 16, 0),
        ("u2", 4, 30_000),
        ("i2", 1, -135),
        ("f8", 1, 1e9),
    ],
)
def test_any_range_gets_the_quality_of_8_bits(dtype, gain, offset):
    truth = unseen()[..., 1]
    small = low_resolution(truth, 2, "rgb8")[..., 0]
    scaled = upscale((small * float(gain) + offset).astype(dtype))
    plain, ours = (
        skimage.metrics.peak_signal_noise_ratio(truth, output.clip(0, 255), data_range=255)
        for output in (upscale(small), (scaled.astype(float) - offset) / gain)
    )
    assert scaled.dtype == dtype
    assert ours == pytest.approx(plain, abs=0.15)


def test_a_stack_has_one_range_which_a_flag_sets(through, enlarge):
    stack = STACK * np.float32([4, 0.1, 1])[:, None, None]
    for flags, white in ([], stack.max()), (["--range=0,2000"], 2000):
        output = pages(through(stack, MODEL, *flags, photometric="minisblack"))
        model = deepcam_jax.load("best-x2")
        np.testing.assert_allclose(
            output, deepcam_jax.apply(model, stack / white) * white, atol=0.02
        )
        assert f"range as 0 to {white:g}" in enlarge.said


def test_floats_that_stray_a_little_are_taken_as_they_are():
    values, model = STACK[0] / np.float32(170) - np.float32(0.15), deepcam_jax.load("best-x2")
    np.testing.assert_allclose(
        upscale(values, model), deepcam_jax.apply(model, values[None])[0], atol=1e-5
    )


def test_evaluate_scores_each_slice_against_the_range_that_it_prints(tmp_path, deepcam):
    planes = np.moveaxis(unseen(), 2, 0)
    expected = deepcam_jax.evaluate("best-x2", list(planes))["mean"]["psnr"]
    for stack in (planes * np.float32(4), planes * np.uint16(16)):
        tifffile.imwrite(tmp_path / "a.tif", stack, photometric="minisblack")
        result = json.loads(deepcam("evaluate", "--images", tmp_path, "--json").out)
        assert list(result["images"]) == ["a#1", "a#2", "a#3"]
        assert result["range"] == [[0, pytest.approx(stack.max(), rel=0.01)]]
        assert result["mean"]["psnr"] == pytest.approx(expected, abs=0.15)


@pytest.mark.slow
def test_stacks_are_learned_from_slice_by_slice(tmp_path):
    planes = np.moveaxis(photographs()[1], 2, 0)
    for name, stack in (("clean/cell_gt.tif", planes), ("noisy/cell_low.tif", noisy(planes))):
        (tmp_path / name).parent.mkdir()
        tifffile.imwrite(tmp_path / name, stack, imagej=True, metadata={"axes": "ZYX"})
    (stack,) = Pairs(tmp_path / "clean", tmp_path / "noisy", TINY).examples(TINY).stacks
    found = np.squeeze([(one.input, one.target) for one in stack])
    np.testing.assert_array_equal(found, np.stack([noisy(planes), planes], 1))
    from_file = deepcam_jax.learn(tmp_path / "clean", TINY)
    from_array = deepcam_jax.learn(planes, TINY, axes="ZYX")
    np.testing.assert_array_equal(from_file.parameters.synthesis, from_array.parameters.synthesis)


@pytest.mark.parametrize("is_point", [False, True])
@pytest.mark.parametrize("by_matrix", [False, True])
def test_a_map_keeps_its_corners(through, is_point, by_matrix):
    keys = (1, 1, 0, 2, 1025, 0, 1, 1 + is_point, 3072, 0, 1, 32633)
    tags = [(33550, "d", 3, (10, 20, 0)), (33922, "d", 6, (2, 3, 0, 500_000, 4_100_000, 0))]
    if by_matrix:
        tags = [(34264, "d", 16, (8, 6, 0, 500_000, 6, -8, 0, 4_100_000, *[0] * 7, 1))]

    def corners(tags, size):
        raster = np.array([[0, 0], [size[0], 0], size]) - 0.5 * is_point
        if by_matrix:
            return np.c_[raster, [0] * 3, [1] * 3] @ np.reshape(tags[34264], (4, 4))[:2].T
        tie, (across, down, _) = tags[33922], tags[33550]
        return (raster - tie[:2]) * [across, -down] + tie[3:5]

    output = through(
        RGB, MODEL, "--width=96", "--height=48", extratags=[*tags, (34735, "H", 12, keys)]
    )
    before = corners({code: value for code, *_, value in tags}, (48, 32))
    np.testing.assert_allclose(corners(output.tag_v2, (96, 48)), before, rtol=1e-12)
    assert output.tag_v2[34735] == keys


def test_imagej_keeps_its_axes_and_microns(through, tmp_path, enlarge):
    said = {"axes": "TCYX", "unit": "um", "finterval": 0.5, "Labels": list("abcdef")}
    output = through(np.stack([STACK, STACK]), MODEL, imagej=True, resolution=(4, 5), metadata=said)
    assert {"channels=3", "frames=2", "unit=um", "finterval=0.5"} <= set(output.tag_v2[270].split())
    assert (output.tag_v2[282], output.tag_v2[283], output.n_frames) == (8, 10, 6)
    tifffile.imwrite(tmp_path / "a.tif", STACK[0], imagej=True, metadata={"unit": "um"})
    enlarge(tmp_path / "a.tif", "b.png", MODEL)
    assert "PNG output lacks the calibration, and ImageJ's other settings" in enlarge.said


def test_a_unit_beyond_ascii_is_escaped_as_imagej_does_it(through):
    description = "ImageJ=1.54\nunit=µm\nmode=é\nnote=🔬\n".encode()
    output = through(STACK[0], MODEL, description=description, metadata=None)
    escaped = {"unit=\\u00B5m", "mode=\\u00E9", "note=\\uD83D\\uDD2C"}
    assert escaped <= set(output.tag_v2[270].split())


def test_ome_keeps_its_description_with_smaller_pixels(through):
    said = {"axes": "ZYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.2, "PhysicalSizeZ": 3.0}
    output = through(STACK, MODEL, ome=True, photometric="minisblack", metadata=said)
    pixels = ElementTree.fromstring(output.tag_v2[270].encode("latin-1")).find(".//{*}Pixels")
    sizes = [float(pixels.get(kind + axis)) for kind in ("Size", "PhysicalSize") for axis in "XYZ"]
    assert sizes == [96, 64, 3, 0.25, 0.1, 3]
    assert tifffile.imread(output.filename).shape == (3, 64, 96)


def test_an_array_keeps_its_axes_and_a_tag_that_is_not_understood_is_named(through, enlarge):
    options = {
        "photometric": "minisblack",
        "metadata": {},
        "extratags": [(50844, "d", 92, [0] * 92)],
    }
    output = through(np.stack([STACK, STACK]), MODEL, **options)
    assert json.loads(output.tag_v2[270])["shape"] == [2, 3, 64, 96]
    assert "not kept: RPCCoefficient" in enlarge.said


def test_the_holes_that_lerc_stores_as_a_mask_are_nan(tmp_path):
    heights = STACK[0].astype(np.float32) + 100
    heights[20:25, 10:40] = np.nan
    tiles = [heights[y : y + 16, x : x + 16].copy() for y in (0, 16) for x in (0, 16, 32)]
    coded = (imagecodecs.lerc_encode(np.nan_to_num(x), masks=~np.isnan(x)) for x in tiles)
    layout = {"shape": heights.shape, "dtype": "f4", "tile": (16, 16), "compression": "lerc"}
    tifffile.imwrite(tmp_path / "a.tif", coded, **layout)
    np.testing.assert_array_equal(read_picture(tmp_path / "a.tif").pixels, heights)


def test_lerc_bands_with_holes_of_their_own_stay_in_order(tmp_path):
    bands = STACK.astype(np.float32)
    bands[1, 5:9] = np.nan
    coded = imagecodecs.lerc_encode(np.nan_to_num(bands), masks=~np.isnan(bands), planar=True)
    layout = {"shape": RGB.shape, "dtype": "f4", "photometric": "rgb", "compression": "lerc"}
    tifffile.imwrite(tmp_path / "a.tif", iter([coded]), **layout)
    np.testing.assert_array_equal(read_picture(tmp_path / "a.tif").pixels, np.moveaxis(bands, 0, 2))


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_imagejs_lookup_table_stays_a_table(through, dtype):
    green, values = np.outer([0, 257, 0], np.arange(256)).astype(np.uint16), STACK[0].astype(dtype)
    output = through(values, MODEL, imagej=True, colormap=green, metadata={})
    np.testing.assert_array_equal(output.tag_v2[320], green.ravel())
    np.testing.assert_array_equal(output, upscale(values, "best-x2"))


def test_an_alpha_of_zero_throughout_hides_nothing():
    output = upscale(np.dstack([RGB, 0 * RGB[..., 0]]), "best-x2")
    np.testing.assert_array_equal(output, np.dstack([upscale(RGB, "best-x2"), 0 * output[..., 0]]))


def test_an_images_score_does_not_depend_on_others_of_another_kind(tmp_path, deepcam):
    bands = np.dstack([RGB, RGB]).astype(np.uint16) * 4
    tifffile.imwrite(tmp_path / "b.tif", bands, photometric="minisblack", planarconfig="contig")
    tifffile.imwrite(tmp_path / "c.tif", STACK[0].astype(np.int16) * 3)
    saved(tmp_path, "a.png", RGB)
    for name, scores in deepcam_jax.evaluate("bicubic", tmp_path)["images"].items():
        assert scores == deepcam_jax.evaluate("bicubic", next(tmp_path.glob(f"{name}.*")))["mean"]
    tifffile.imwrite(tmp_path / "d.tif", np.full((32, 32), np.nan, "f4"))
    assert "d.tif holds no data, only holes" in deepcam("evaluate", "--images", tmp_path).err


@pytest.mark.parametrize("pages", [3, 150])
def test_a_tiff_whose_pages_loop_is_refused(tmp_path, pages):
    tifffile.imwrite(
        path := tmp_path / "a.tif", np.ones((pages, 8, 8), "u1"), photometric="minisblack"
    )
    with tifffile.TiffFile(path) as file:
        last, second = file.pages.next_page_offset, file.pages[1].offset
    with path.open("rb+") as file:
        file.seek(last)
        file.write(second.to_bytes(4, "little"))
    with pytest.raises(InputError, match=f"loops after page {pages}"):
        read_picture(path)
