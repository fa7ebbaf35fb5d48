"""The reader and the writer, against other libraries."""

import imagecodecs
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageOps
from support import unseen

from deepcam_jax.formats.picture import Picture
from deepcam_jax.formats.reading import read_picture
from deepcam_jax.formats.writing import write_picture
from deepcam_jax.images import color

RGB = unseen()[:20, :30]


@given(
    shape=st.tuples(st.integers(1, 9), st.integers(1, 9), st.integers(1, 4)),
    kind=st.sampled_from(
        ["uint8.png", "uint16.png", "uint8.tif", "uint16.tif", "int16.tif", "float32.tif"]
    ),
)
@settings(max_examples=100)
def test_lossless_formats_keep_every_layout(tmp_path, shape, kind):
    pixels = color.from_float(np.random.default_rng(0).random(shape), kind.split(".")[0])
    write_picture(tmp_path / kind, Picture.of(pixels))
    np.testing.assert_array_equal(
        np.atleast_3d(read_picture(tmp_path / kind).pixels), pixels, strict=True
    )


@pytest.mark.parametrize("suffix", ["webp", "bmp", "gif", "tga", "qoi"])
@pytest.mark.parametrize("channels", [3, 4])
def test_other_formats_keep_colour_and_transparency(tmp_path, suffix, channels):
    pixels = np.random.default_rng(0).choice(np.uint8([0, 255]), (7, 9, channels))
    write_picture(tmp_path / f"a.{suffix}", Picture.of(pixels))
    back, is_visible = read_picture(tmp_path / f"a.{suffix}").pixels, pixels[..., 3:].all(axis=2)
    np.testing.assert_array_equal(back[..., 3:], pixels[..., 3:])
    np.testing.assert_array_equal(back[is_visible], pixels[is_visible])


@pytest.mark.parametrize("suffix", ["jpg", "png", "webp", "tif", "avif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_every_orientation_comes_upright(tmp_path, suffix, orientation):
    exif, path = Image.Exif(), tmp_path / f"a.{suffix}"
    exif[0x0112], exif[0x010F] = orientation, "a maker"
    Image.fromarray(RGB).save(path, exif=exif)
    picture = read_picture(path)
    np.testing.assert_array_equal(picture.pixels, ImageOps.exif_transpose(Image.open(path)))
    write_picture(tmp_path / f"b.{suffix}", picture)
    tags = Image.open(tmp_path / f"b.{suffix}").getexif()
    assert 0x0112 not in tags
    assert tags[0x010F] == "a maker"


@pytest.mark.parametrize(
    ("samples", "options", "expected"),
    [
        (np.moveaxis(RGB, 2, 0), {"photometric": "rgb", "planarconfig": "separate"}, RGB),
        (RGB, {"compression": "lzw"}, RGB),
        (RGB[..., 0], {"photometric": "miniswhite"}, 255 - RGB[..., 0]),
        (np.eye(8, dtype=bool), {"photometric": "minisblack"}, 255 * np.eye(8)),
        (np.uint8([[0, 15]]), {"bitspersample": 4}, [[0, 255]]),
        (np.uint16([[0, 4095]]), {"bitspersample": 12}, [[0, 65535]]),
        (
            np.uint8([[0, 1]]),
            {"colormap": np.tile(np.uint16([[65535, 0], [0, 0], [0, 65535]]), 128)},
            [[[255, 0, 0], [0, 0, 255]]],
        ),
        (
            np.uint8([[[50, 0, 10, 51]]]),
            {"photometric": "rgb", "extrasamples": ["assocalpha"]},
            [[[250, 0, 50, 51]]],
        ),
    ],
    ids=["planar", "lzw", "inverted", "1-bit", "4-bit", "12-bit", "palette", "premultiplied"],
)
def test_kinds_of_tiff(tmp_path, samples, options, expected):
    tifffile.imwrite(tmp_path / "a.tif", samples, **options)
    np.testing.assert_array_equal(
        read_picture(tmp_path / "a.tif").image.plane(), np.atleast_3d(expected)
    )


def test_sixteen_bits_are_read_whole(tmp_path):
    pixels = np.random.default_rng(0).integers(0, 65536, (5, 6, 3), np.uint16)
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(pixels))
    np.testing.assert_array_equal(read_picture(tmp_path / "a.png").pixels, pixels, strict=True)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def fail_midway(self, path, *arguments, **options):
        path.write_bytes(b"half")
        raise OSError("the disk is full")

    (tmp_path / "a.jpg").write_bytes(b"old")
    monkeypatch.setattr(Image.Image, "save", fail_midway)
    with pytest.raises(OSError, match="full"):
        write_picture(tmp_path / "a.jpg", Picture.of(RGB))
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"a.jpg": b"old"}
