"""The kinds of file that break other upscalers."""

import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, PngImagePlugin
from support import saved, unseen

from deepcam_jax import upscale
from deepcam_jax.images.resize import shrink

RGB = unseen()[40:64, 60:92]


def test_pngsuite(data, enlarge):
    sources = sorted(data("formats/pngsuite").glob("[!x]*.png"))
    assert sources
    for source in sources:
        content, output = source.read_bytes(), imagecodecs.imread(enlarge(source))
        width, height, depth, colour_type = struct.unpack(">IIBB", content[16:26])
        channels = (3 if colour_type & 2 else 1) + bool(colour_type & 4 or b"tRNS" in content)
        assert np.atleast_3d(output).shape == (2 * height, 2 * width, channels), source.name
        assert output.dtype == (np.uint16 if depth == 16 else np.uint8), source.name
        if depth == 16 or channels in (2, 4):
            np.testing.assert_array_equal(output, upscale(imagecodecs.png_decode(content)))
        else:
            expected = np.asarray(Image.open(source).convert("RGB" if channels == 3 else "L"))
            np.testing.assert_array_equal(output, upscale(expected))


@pytest.mark.slow
def test_real_photographs_come_out_upright(data, enlarge):
    outputs = [
        np.asarray(Image.open(enlarge(path, "out.bmp", "--model=bicubic")), float)
        for path in sorted(data("formats/exif").glob("*.jpg"))
    ]
    assert all(np.abs(output - outputs[0]).mean() < 5 for output in outputs[1:])


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
@pytest.mark.parametrize("shape", [(6, 5), (6, 5, 3)])
def test_sixteen_bits_in_and_out(tmp_path, enlarge, name, shape):
    pixels = np.random.default_rng(0).integers(30_000, 30_200, shape, np.uint16)
    imagecodecs.imwrite(tmp_path / name, pixels)
    np.testing.assert_array_equal(
        imagecodecs.imread(enlarge(tmp_path / name, f"b{name}")), upscale(pixels), strict=True
    )


@pytest.mark.parametrize(
    ("mode", "key", "expected"), [("P", 0, "RGBA"), ("RGB", (0, 0, 0), "RGBA"), ("L", 0, "LA")]
)
def test_palette_and_colour_key_transparency_become_alpha(tmp_path, enlarge, mode, key, expected):
    image = Image.fromarray(np.pad(RGB | 128, ((8, 0), (0, 0), (0, 0)))).convert(mode)
    output = Image.open(enlarge(saved(tmp_path, "a.png", image, transparency=key)))
    assert output.mode == expected
    assert (output.getpixel((0, 0))[-1], output.getpixel((0, 60))[-1]) == (0, 255)


@pytest.mark.parametrize(
    ("mode", "name"),
    [("1", "a.png"), ("L", "a.jpg"), ("1", "a.bmp"), ("L", "a.gif"), ("LA", "a.png")],
)
def test_gray_stays_gray(tmp_path, enlarge, mode, name):
    source = saved(tmp_path, name, Image.fromarray(RGB).convert(mode))
    assert Image.open(enlarge(source)).mode == ("LA" if mode == "LA" else "L")


@pytest.mark.parametrize("target", ["b.png", "b.jpg", "b.tif"])
@pytest.mark.parametrize("source", ["a.png", "a.jpg", "a.tif"])
def test_the_profile_is_kept_and_dpi_is_scaled(tmp_path, enlarge, source, target):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    info = Image.open(
        enlarge(saved(tmp_path, source, RGB, icc_profile=profile, dpi=(100, 150)), target)
    ).info
    assert info["icc_profile"] == profile
    assert list(map(float, info["dpi"])) == pytest.approx([200, 300], abs=0.1)


def test_png_gamma_is_kept(tmp_path, enlarge):
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"gAMA", struct.pack(">I", 35_000))
    assert Image.open(enlarge(saved(tmp_path, "a.png", RGB, pnginfo=chunks))).info["gamma"] == 0.35


@pytest.mark.parametrize("name", ["a.jpg", "a.tif"])
def test_cmyk_gets_the_right_colours_and_a_word(tmp_path, deepcam, name):
    source = saved(tmp_path, name, Image.new("CMYK", (16, 16), (255, 0, 128, 51)))
    assert "CMYK" in deepcam("upscale", source, tmp_path / "out.png").err
    assert Image.open(tmp_path / "out.png").getpixel((9, 9)) == pytest.approx((0, 204, 102), abs=2)


def test_a_float_tiff_keeps_its_range(tmp_path, enlarge):
    ramp = np.linspace(-2, 7, 1600, dtype=np.float32).reshape(40, 40)
    tifffile.imwrite(tmp_path / "a.tif", ramp)
    np.testing.assert_allclose(
        shrink(tifffile.imread(enlarge(tmp_path / "a.tif", "b.tif")), 2), ramp, atol=0.1
    )


@pytest.mark.parametrize("name", ["a.gif", "a.webp", "a.avif", "a.png"])
def test_several_frames_are_refused_with_the_reason(tmp_path, deepcam, name):
    source = saved(tmp_path, name, RGB, save_all=True, append_images=[Image.fromarray(255 - RGB)])
    deepcam("upscale", source, tmp_path / "out.png").assert_refused(name, "has 2")


@pytest.mark.parametrize(("mode", "word"), [("RGBA", "alpha"), ("I;16", "16-bit")])
def test_jpeg_says_what_it_cannot_hold(tmp_path, deepcam, mode, word):
    source = saved(tmp_path, "a.png", Image.new(mode, (5, 5)))
    deepcam("upscale", source, tmp_path / "out.jpg").assert_refused("JPEG", word)
    assert not (tmp_path / "out.jpg").exists()


@pytest.mark.parametrize("size", [(1, 1), (1, 7), (2, 3)])
def test_tiny_images(tmp_path, enlarge, size):
    output = Image.open(
        enlarge(saved(tmp_path, "a.png", Image.new("RGB", size, "red")), "b.png", "--scale=3")
    )
    assert output.getcolors() == [(9 * size[0] * size[1], (255, 0, 0))]


@pytest.mark.parametrize("name", ["A.JPG", "really a jpeg.png", "été 写真 [1].jpg", "no extension"])
def test_awkward_names(tmp_path, enlarge, name):
    output = Image.open(enlarge(saved(tmp_path, name, RGB, format="JPEG"), "大 é.PNG"))
    assert (output.format, output.size) == ("PNG", (64, 48))


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.tif", "a.webp", "a.gif", "a.bmp"])
def test_broken_files_get_one_line(tmp_path, deepcam, name):
    whole = saved(tmp_path, name, RGB).read_bytes()
    for content in (b"", b"not an image", whole[: len(whole) * 3 // 4]):
        (tmp_path / name).write_bytes(content)
        deepcam("upscale", tmp_path / name, tmp_path / "out.png").assert_refused(name)


def test_a_header_of_billions_of_pixels_is_refused(tmp_path, deepcam):
    source = saved(tmp_path, "a.png", RGB)
    deepcam("upscale", source, tmp_path / "b.png", "--max-pixels=700").assert_refused("700")
    deepcam("upscale", source, tmp_path / "b.png", "--scale=1e5").assert_refused("--max_pixels")
    content = bytearray(source.read_bytes())
    content[16:24] = struct.pack(">II", 90_000, 90_000)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    source.write_bytes(content)
    deepcam("upscale", source, tmp_path / "b.png").assert_refused("300,000,000", "--max_pixels")


def test_compare_shows_the_detailed_region(tmp_path, enlarge):
    page = np.full((200, 300), 255, np.uint8)
    page[150:174, 250:282] = RGB[..., 0] // 2
    sheet = np.asarray(Image.open(enlarge(saved(tmp_path, "a.png", page), "b.png", "--compare")))
    bicubic, ours = sheet[-480:, :480], sheet[-480:, -480:]
    assert np.mean(ours < 128) == pytest.approx(24 * 32 / 80**2, rel=0.15)
    assert 0 < np.abs(ours.astype(int) - bicubic).mean() < 5
