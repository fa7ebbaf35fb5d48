"""Each family of formats, from files that another library wrote."""

import itertools
import json
import os
import re
import shutil
import struct
import subprocess
import sys
import threading

import cv2
import imagecodecs
import mrcfile
import numpy as np
import pillow_heif
import pytest
import skimage.color
import tifffile
from PIL import Image, PngImagePlugin
from support import ROOT, finish, saved, start, unseen

from deepcam_jax import InputError, restore_file, upscale
from deepcam_jax.formats import catalogue
from deepcam_jax.formats.picture import Picture
from deepcam_jax.formats.reading import read_picture
from deepcam_jax.formats.writing import write_picture

RGB = np.ascontiguousarray(unseen()[40:72, 60:108])
DEEP = RGB.astype(np.uint16) * 256 + np.arange(48, dtype=np.uint16)[:, None] * 5


def error(ours, expected):
    """In 8-bit levels."""
    ours, expected = (
        x / (257 if x.dtype == np.uint16 else 1) for x in map(np.asarray, (ours, expected))
    )
    assert ours.shape == expected.shape
    return np.abs(ours - expected).mean()


def heic(path, pixels=RGB, **options):
    mode = "RGB;16" if pixels.dtype == np.uint16 else "RGB"
    pillow_heif.from_bytes(mode, pixels.shape[1::-1], pixels.tobytes()).save(
        path, quality=90, **options
    )


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """A small file of every format that is read."""
    folder, exif = tmp_path_factory.mktemp("formats") / "samples", Image.Exif()
    folder.mkdir()
    exif[0x013B], texts = "a studio", PngImagePlugin.PngInfo()
    texts.add_itxt("Title", "été", zip=True)
    for suffix in ("jpg", "webp", "avif", "bmp", "gif", "ppm", "tga", "pcx", "dds", "qoi"):
        saved(folder, f"a.{suffix}", RGB, quality=95, exif=exif, dpi=(72, 72))
    saved(folder, "a.tif", RGB, exif=exif, compression="tiff_lzw")
    saved(folder, "a.png", RGB, pnginfo=texts, exif=exif)
    saved(folder, "a.ico", RGB, sizes=[(48, 32)])
    saved(folder, "bits.pbm", RGB[..., 0] > 128)
    heic(folder / "a.heic")
    (folder / "a.jxl").write_bytes(imagecodecs.jpegxl_encode(RGB, lossless=True, usecontainer=True))
    (folder / "deep.jpg").write_bytes(imagecodecs.jpeg8_encode(DEEP >> 4, 95, bitspersample=12))
    stack = np.moveaxis(RGB, 2, 0)[:, :8, :8]
    tifffile.imwrite(folder / "imagej.tif", stack, imagej=True, metadata={"axes": "ZYX"})
    tifffile.imwrite(folder / "ome.tif", stack, ome=True, photometric="minisblack", tile=(16, 16))
    return folder


def test_every_format_is_done_and_what_cannot_be_written_becomes_png(samples, tmp_path, deepcam):
    outcome = deepcam("upscale", samples, tmp_path, "--model=bicubic")
    assert "1 failed" in outcome.out
    assert "deep.jpg: JPEG cannot hold 16-bit samples" in outcome.err
    read = {read_picture(path).format for path in samples.iterdir()}
    pictures = (x for x in catalogue.formats().values() if not x.takes_path)
    assert read == {x.name for x in pictures if "unsupported" not in x.read.__module__}
    for source in samples.glob("a.*"):
        is_written = source.suffix not in (".heic", ".jxl", ".pcx", ".dds", ".ico")
        assert is_written != (f"{source}: deepcam does not write" in outcome.err)
        output = Image.open(tmp_path / (source.name + ".png" * (not is_written))).convert("RGB")
        assert error(output, upscale(RGB, "bicubic")) < 3, source.name


def test_a_single_output_that_cannot_be_written_becomes_png(samples, enlarge):
    assert Image.open(enlarge(samples / "a.heic", "b.heic", "--model=bicubic")).format == "PNG"
    assert "does not write HEIC" in enlarge.said


def test_the_pixel_limit_covers_a_plane_of_every_format(samples):
    for path in samples.iterdir():
        count = np.prod(read_picture(path).image.size)
        read_picture(path, max_pixels=4 * count)
        with pytest.raises(InputError, match="over the limit"):
            read_picture(path, max_pixels=count - 1)


@pytest.mark.skipif(sys.platform != "linux", reason="sets Linux's limits on a process")
def test_mutations_give_a_picture_or_one_clean_line_within_caps(samples):
    outcome = finish(start(sys.executable, ROOT / "tests/formats/mutate.py", samples, 120))
    assert outcome.status == 0, outcome.err
    for name, results in json.loads(outcome.out).items():
        refusals = [one for one in results if isinstance(one, str)]
        assert 0 < len(refusals) < len(results), name
        for line in refusals:
            cause = line.partition(f"{name}: ")[2]
            assert re.fullmatch(
                "it is (damaged|unsupported|not an image|empty).*|its header.*|it has no.*", cause
            )


def own_parsers(samples, folder):
    """Files that reach each piece of parsing that is not a library's."""
    (folder / "fields.bmp").write_bytes(imagecodecs.bmp_encode(np.dstack([RGB, RGB[..., 0]])))
    mrcfile.write(folder / "a.mrc", DEEP[:3, :4, :3].copy(), voxel_size=2)
    restore_file(samples / "imagej.tif", folder / "a.ome.zarr", strength=0)
    names = ("a.png", "a.jxl", "a.ppm", "a.avif", "a.dds", "ome.tif")
    return {path.name: path for path in [*map(samples.joinpath, names), *folder.iterdir()]}


@pytest.mark.skipif("DEEPCAM_FUZZ_SECONDS" not in os.environ, reason="`make fuzz` runs it")
@pytest.mark.parametrize(
    "name",
    ["a.png", "a.jxl", "fields.bmp", "a.ppm", "a.mrc", "ome.tif", "a.ome.zarr", "a.avif", "a.dds"],
)
def test_long_fuzzing_finds_no_traceback_and_no_hang(samples, tmp_path_factory, name):
    source, folder = (
        own_parsers(samples, tmp_path_factory.mktemp("own"))[name],
        tmp_path_factory.mktemp("fuzz") / "samples",
    )
    folder.mkdir()
    (shutil.copytree if source.is_dir() else shutil.copy)(source, folder / name)
    end = os.times().children_user + float(os.environ["DEEPCAM_FUZZ_SECONDS"])
    for seed in itertools.takewhile(lambda _: os.times().children_user < end, itertools.count()):
        # A new process each time, since imagecodecs loses a reference to None at each bad PNG.
        words = [sys.executable, ROOT / "tests/formats/mutate.py", folder, "5000", str(seed)]
        done = subprocess.run(words, capture_output=True, text=True, check=False)
        assert done.returncode == 0, f"seed {seed}: {done.stderr[-2000:]}"


@pytest.mark.parametrize(
    ("name", "write", "tolerance"),
    [
        ("a.ppm", lambda path: cv2.imwrite(path, DEEP[..., ::-1]), 0),
        (
            "text.ppm",
            lambda path: cv2.imwrite(path, DEEP[..., ::-1], [cv2.IMWRITE_PXM_BINARY, 0]),
            0,
        ),
        ("a.jxl", lambda path: imagecodecs.imwrite(path, DEEP, lossless=True), 0),
        (
            "12.jxl",
            lambda path: imagecodecs.imwrite(path, DEEP >> 4, lossless=True, bitspersample=12),
            0.05,
        ),
        (
            "a.avif",
            lambda path: imagecodecs.imwrite(path, DEEP >> 6, bitspersample=10, level=100),
            0.3,
        ),
        ("a.heic", lambda path: heic(path, DEEP), 3),
        (
            "a.jpg",
            lambda path: path.write_bytes(
                imagecodecs.jpeg8_encode(DEEP >> 4, 95, bitspersample=12)
            ),
            3,
        ),
    ],
)
def test_more_than_8_bits_come_as_16(tmp_path, name, write, tolerance):
    write(tmp_path / name)
    pixels = read_picture(tmp_path / name).pixels
    assert pixels.dtype == np.uint16
    assert error(pixels, DEEP) <= tolerance


def test_16_bit_netpbm_is_written_as_opencv_reads_it(tmp_path):
    write_picture(tmp_path / "a.ppm", Picture.of(DEEP))
    np.testing.assert_array_equal(
        cv2.imread(tmp_path / "a.ppm", cv2.IMREAD_UNCHANGED), DEEP[..., ::-1]
    )


def test_a_turned_heic_is_turned_once_and_keeps_its_tags(tmp_path):
    exif = Image.Exif()
    exif[0x0112], exif[0x013B] = 6, "a studio"
    heic(tmp_path / "a.heic", exif=exif.tobytes())
    picture = read_picture(tmp_path / "a.heic")
    assert error(picture.pixels, np.rot90(RGB, -1)) < 3
    write_picture(tmp_path / "b.jpg", picture)
    assert dict(Image.open(tmp_path / "b.jpg").getexif()) == {0x013B: "a studio"}


def test_a_jpeg_xl_animation_is_refused(tmp_path):
    (tmp_path / "a.jxl").write_bytes(imagecodecs.jpegxl_encode(np.stack([RGB, RGB[::-1]])))
    with pytest.raises(InputError, match="unsupported: it is an animation"):
        read_picture(tmp_path / "a.jxl")


@pytest.mark.parametrize(
    ("name", "content", "reason"),
    [
        ("a.nef", b"MM\0*\0\0\0\x08", "raw sensor data"),
        ("a.jpg", b"II*\0\x10\0\0\0CR\2\0", "raw sensor data"),
        ("a.exr", b"v/1\x01\2\0\0\0", "OpenEXR"),
        ("a.jpg", imagecodecs.jpegls_encode(RGB), "JPEG-LS"),
        ("a.jp2", imagecodecs.jpeg2k_encode(RGB), "JPEG 2000"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_valid_file_that_is_not_read_is_unsupported_not_damaged(tmp_path, name, content, reason):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"it is unsupported: {reason}"):
        read_picture(tmp_path / name)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_a_pipe_is_read(samples, tmp_path, enlarge, name):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(
        target=pipe.write_bytes, args=[(samples / name).read_bytes()], daemon=True
    ).start()
    output = Image.open(enlarge(pipe, "b.png", "--model=bicubic"))
    np.testing.assert_array_equal(output, upscale(RGB, "bicubic"))


def test_the_codecs_own_test_files_are_read_as_pillow_reads_them_or_refused_truly(data):
    refused = {}
    codecs = [data("formats") / name for name in ("image-rs", "jxl", "mozjpeg")]
    for path in sorted(path for folder in codecs for path in folder.iterdir()):
        try:
            ours = read_picture(path).pixels
        except InputError as cause:
            refused[path.name] = re.search("unsupported: (.*?)[,;]", str(cause))[1]
            continue
        # BMP Suite's files all show one picture, of which Pillow reads the plainest.
        twin = {"rgb32-111110": "rgb24", "rgb32bf": "rgb24", "rgba32-61754": "rgba32"}.get(
            path.stem
        )
        twin = "Info_R8_G8_B8" if path.stem.startswith("V3") else twin
        try:
            theirs = Image.open(path.with_stem(twin or path.stem)).convert("RGBA")
        except OSError:
            continue
        if path.name != "portrait_2.jpg":  # which Pillow does not turn
            shown = np.atleast_3d(ours)[..., :3] if ours.shape[2:] != (2,) else ours[..., :1]
            assert error(shown, np.asarray(theirs)[..., : shown.shape[2]]) < 3, path.name
    assert refused == {
        "advertises_rgba_but_frames_are_rgb.webp": "it has 11 frames",
        "anim.webp": "it has 6 frames",
        "animation_spline.jxl": "it is an animation",
        "pal2.bmp": "a BMP of 2 bits a pixel",
        "pal2color.bmp": "a BMP of 2 bits a pixel",
    }
    plain, deep = (
        read_picture(data(f"formats/mozjpeg/{x}")) for x in ("testorig.ppm", "testorig12.jpg")
    )
    assert error(deep.pixels, plain.pixels) < 2
    assert b"argl" in read_picture(data("formats/jxl/bench_oriented_brg.jxl")).icc_profile


def cmyk_profile(labs):
    """An ICC profile whose table holds these L*a*b* values at the 16 corners of the inks."""
    identity, ramp = struct.pack(">9i", *(np.eye(3, dtype=int) << 16).flat), bytes(range(256))
    table = np.round(labs * [2.55, 1, 1] + [0, 128, 128]).astype(np.uint8).tobytes()
    lut = b"mft1" + bytes([0, 0, 0, 0, 4, 3, 2, 0]) + identity + ramp * 4 + table + ramp * 3
    header = (
        struct.pack(">I4xI", 144 + len(lut), 0x02100000) + b"prtrCMYKLab " + bytes(12) + b"acsp"
    )
    header = (header.ljust(68, b"\0") + struct.pack(">3i", 63190, 65536, 54061)).ljust(128, b"\0")
    return header + struct.pack(">I4sII", 1, b"A2B0", 144, len(lut)) + lut


@pytest.mark.parametrize("name", ["a.jpg", "a.tif"])
def test_cmyk_goes_through_its_profile(tmp_path, enlarge, name):
    labs = np.zeros((2, 2, 2, 2, 3))
    labs[0, 0, 0, 0], labs[1, 0, 0, 0] = (100, 0, 0), (60, 0, 0)  # this cyan prints gray
    inks = Image.new("CMYK", (16, 16), (255, 0, 0, 0))
    source = saved(tmp_path, name, inks, icc_profile=cmyk_profile(labs))
    output = Image.open(enlarge(source, "b.png", "--model=bicubic"))
    expected = 255 * skimage.color.lab2rgb([60.0, 0, 0])
    assert output.getpixel((9, 9)) == pytest.approx(expected, abs=2)
    assert "through its ICC profile" in enlarge.said
    assert "icc_profile" not in output.info
    np.testing.assert_array_equal(upscale(Image.open(source), "bicubic"), output)


def test_a_pillow_image_gives_its_colours_not_its_indices():
    image = Image.fromarray(RGB).quantize(64)
    np.testing.assert_array_equal(upscale(image), upscale(np.asarray(image.convert("RGB"))))
