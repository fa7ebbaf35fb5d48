"""What a file says of its picture survives, less what is stale, or one line says what was lost."""

import struct
import zlib
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image, ImageCms, IptcImagePlugin, PngImagePlugin
from support import saved, unseen

RGB = unseen()[40:56, 60:84]
XMP = b"""<x:xmpmeta xmlns:x="adobe:ns:meta/" xmlns:tiff="t" xmlns:xmp="m" xmlns:dc="d">
<Description tiff:Orientation="1" tiff:Make='a maker'><tiff:ImageWidth>24</tiff:ImageWidth>
<xmp:Thumbnails><li>/9j/</li></xmp:Thumbnails><dc:rights>\xc2\xa9 a studio</dc:rights>
</Description></x:xmpmeta>"""
IPTC = b"\x1c\x02\x74\x00\x08a studio"
SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


@pytest.fixture
def through(enlarge):
    return lambda source, name: Image.open(enlarge(source, name, "--model=bicubic"))


def segment(marker, body):
    return bytes([0xFF, marker]) + struct.pack(">H", len(body) + 2) + body


def credited(folder, name):
    exif, texts = Image.Exif(), PngImagePlugin.PngInfo()
    exif[0x013B] = "a studio"
    texts.add_itxt("XML:com.adobe.xmp", XMP.decode())
    if name.endswith(".tif"):
        exif[700] = XMP
    return saved(folder, name, RGB, exif=exif, xmp=XMP, pnginfo=texts)


@pytest.mark.parametrize("target", ["b.jpg", "b.png", "b.webp", "b.tif", "b.avif"])
@pytest.mark.parametrize("source", ["a.jpg", "a.png", "a.webp", "a.tif", "a.avif"])
def test_credits_are_kept_less_what_is_stale_and_no_resolution_is_invented(
    tmp_path, through, enlarge, source, target
):
    output = through(credited(tmp_path, source), target)
    assert output.getexif()[0x013B] == "a studio"
    (description,) = ElementTree.fromstring(output.info["xmp"])
    assert description.attrib == {"{t}Make": "a maker"}
    assert [child.text for child in description] == ["© a studio"]
    assert output.info.get("jfif_unit", 0) == 0
    assert output.format == "JPEG" or output.info.get("dpi", (1, 1)) == (1, 1)
    assert not enlarge.said


def test_iptc_survives_png_and_tiff(tmp_path, through):
    resources = b"Photoshop 3.0\0" + b"8BIM\x04\x04\0\0" + struct.pack(">I", len(IPTC)) + IPTC
    output = Image.open(saved(tmp_path, "a.jpg", RGB, extra=segment(0xED, resources)))
    for name in ("b.png", "c.tif", "d.jpg"):
        output = through(output.filename, name)
        assert name == "b.png" or IptcImagePlugin.getiptcinfo(output) == {(2, 116): b"a studio"}


def test_png_text_is_kept_at_any_usual_length(tmp_path, through, enlarge):
    texts = {"parameters": "seed 42, café", "workflow": "x" * 3_000_000, "Comment": "写真"}
    chunks = PngImagePlugin.PngInfo()
    for key, text in texts.items():
        chunks.add_text(key, text, zip=key == "workflow")
    source = saved(tmp_path, "a.png", RGB, pnginfo=chunks)
    assert through(source, "b.png").text == texts
    assert through(source, "b.jpg").info["comment"].decode() == "写真"
    assert "JPEG output lacks the text under 'parameters', 'workflow'" in enlarge.said


def test_a_large_profile_is_kept_and_metadata_has_a_limit(tmp_path, through, deepcam):
    profile, chunks = SRGB + bytes(3_000_000), PngImagePlugin.PngInfo()
    source = saved(tmp_path, "a.png", RGB, icc_profile=profile)
    assert through(source, "b.jpg").info["icc_profile"] == profile
    for _ in range(3):
        chunks.add(b"zTXt", b"key\0\0" + zlib.compress(bytes(25 * 2**20), 1))
    source = saved(tmp_path, "a.png", RGB, pnginfo=chunks)
    deepcam("upscale", source, tmp_path / "c.png").assert_refused("unsupported", "64 MiB")


def test_a_gain_map_gets_a_note_and_no_pointer_to_it_remains(tmp_path, through, enlarge):
    xmp = XMP.replace(b"<Description", b'<Description xmlns:hdrgm="g" hdrgm:Version="1.0"')
    more = {"save_all": True, "append_images": [Image.new("L", (6, 4))], "format": "MPO"}
    output = through(saved(tmp_path, "a.jpg", RGB, xmp=xmp, **more), "b.jpg")
    assert "gain map" in enlarge.said
    assert b"hdrgm:Version" not in output.info["xmp"]


def test_exif_may_hold_the_resolution(tmp_path, through):
    exif = Image.Exif()
    exif.update({282: 100, 283: 50, 296: 3})
    output = through(saved(tmp_path, "a.jpg", RGB, exif=exif), "b.jpg")
    assert output.info["dpi"] == (508, 254)


def test_a_resolution_too_large_for_the_format_is_left_out(tmp_path, through, enlarge):
    source = saved(tmp_path, "a.tif", RGB, dpi=(200_000, 200_000))
    assert through(source, "b.png").info["dpi"] == pytest.approx((400_000,) * 2, abs=0.1)
    assert through(source, "b.jpg").info["jfif_unit"] == 0
    assert "400000 DPI" in enlarge.said


def test_a_gray_profile_is_not_put_on_colour_pixels(tmp_path, through, enlarge):
    profile = SRGB[:16] + b"GRAY" + SRGB[20:]
    source = saved(tmp_path, "a.png", np.ascontiguousarray(RGB[..., 0]), icc_profile=profile)
    assert through(source, "b.jpg").info["icc_profile"] == profile
    assert "icc_profile" not in through(source, "b.webp").info
    assert "gray ICC profile" in enlarge.said


def test_what_a_format_cannot_hold_is_named_in_one_line(tmp_path, through, enlarge):
    through(credited(tmp_path, "a.jpg"), "b.bmp")
    assert enlarge.said == "/a.jpg: the BMP output lacks EXIF, and XMP\n"


@pytest.mark.parametrize("target", ["b.jpg", "b.png", "b.webp", "b.tif", "b.avif"])
def test_text_beyond_ascii_keeps_its_bytes(tmp_path, through, target):
    exif, artist, lens = Image.Exif(), "© Zoë 山田".encode(), "Zürich 50".encode()
    exif[0x013B], exif[0x8769] = artist, {0xA434: "Z..rich 50"}
    stored = exif.tobytes().replace(b"Z..rich 50", lens)
    kept = through(saved(tmp_path, "a.jpg", RGB, exif=stored), target).getexif()
    assert kept[0x013B].encode("latin-1") == artist
    if target != "b.tif":
        assert kept.get_ifd(0x8769)[0xA434].encode("latin-1") == lens


def test_iptc_is_read_from_a_png_as_exiftool_stores_it(tmp_path, through):
    resource, texts = (
        b"8BIM\4\4\0\0" + struct.pack(">I", len(IPTC)) + IPTC,
        PngImagePlugin.PngInfo(),
    )
    texts.add_text(
        "Raw profile type iptc", f"\nIPTC profile\n{len(resource):8}\n{resource.hex()}\n"
    )
    output = through(saved(tmp_path, "a.png", RGB, pnginfo=texts), "b.jpg")
    assert IptcImagePlugin.getiptcinfo(output) == {(2, 116): b"a studio"}


def test_oblong_pixels_a_sidecar_and_a_spare_byte_get_notes(tmp_path, enlarge):
    source = saved(tmp_path, "a.jpg", RGB)
    source.write_bytes(source.read_bytes().replace(b"\0\0\1\0\1", b"\0\0\2\0\1", 1))
    (tmp_path / "a.jpg.aux.xml").touch()
    enlarge(source, "b.png", "--model=bicubic")
    assert "not square" in enlarge.said
    assert "map position" in enlarge.said
    header = struct.pack("<2sIxxxxIIiiHH24x", b"BM", 54 + 64, 54, 40, 4, 4, 1, 32)  # with no masks
    (source := tmp_path / "a.bmp").write_bytes(header + bytes(range(64)))
    enlarge(source, "b.png", "--model=bicubic")
    assert "alpha" in enlarge.said
