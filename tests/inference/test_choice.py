"""What `upscale` does when no model is named. The inputs are made by Pillow and OpenCV."""

import io
import logging

import cv2
import jax
import numpy as np
import pytest
import scipy.ndimage
from PIL import Image, ImageDraw
from skimage import data
from skimage.metrics import peak_signal_noise_ratio as psnr
from support import saved, unseen

import deepcam_jax
from deepcam_jax import upscale
from deepcam_jax.images.arrays import as_image
from deepcam_jax.images.ranges import UNIT
from deepcam_jax.inference import choice, strips
from experiments.models import scenes, screens

PHOTOGRAPH = data.astronaut()[:288, 100:388]
FILTER = Image.Resampling


def shrunk(truth, how, scale=2):
    size = truth.shape[1] // scale, len(truth) // scale
    if how == "opencv":
        return Image.fromarray(cv2.resize(truth, size, interpolation=cv2.INTER_CUBIC))
    if how in ("JPEG", "WebP"):
        shrunk(truth, "bicubic", scale).save(file := io.BytesIO(), how, quality=75)
        return Image.open(file)
    return Image.fromarray(truth).resize(size, FILTER[how.upper()])


def chosen(image, scale=2):
    image = as_image(np.asarray(image))
    return choice.choose([image.plane()], scale, image.roles, UNIT, is_lossy=False).name


@pytest.mark.parametrize("how", ["bilinear", "lanczos", "box", "opencv", "JPEG"])
@pytest.mark.parametrize(("is_drawn", "scale"), [(False, 2), (False, 3), (False, 4), (True, 2)])
def test_it_beats_bicubic_and_lanczos(how, is_drawn, scale):
    truth = screens.screen(1)[:288, :288] if is_drawn else PHOTOGRAPH
    small = shrunk(truth, how, scale)
    peers = (small.resize((288, 288), one) for one in (FILTER.BICUBIC, FILTER.LANCZOS))
    best_peer = max(psnr(truth, np.asarray(one)) for one in peers)
    assert psnr(truth, upscale(small, scale=scale)) > best_peer + 0.3


def test_colour_is_sharper_than_bicubics():
    truth = data.colorwheel()[100:260, 100:260].copy()
    truth[np.add(*np.indices((160, 160))) // 24 % 2 == 0] = [220, 20, 40]
    small = shrunk(truth, "bicubic")
    true, ours, bicubic = (
        cv2.cvtColor(x, cv2.COLOR_RGB2YCrCb)[..., 1:]
        for x in (truth, upscale(small), upscale(small, "bicubic"))
    )
    assert psnr(true, ours) > psnr(true, bicubic) + 1


@pytest.mark.parametrize(
    ("how", "name"), [("bilinear", "soft"), ("lanczos", "plain"), ("opencv", "jagged")]
)
def test_the_pixels_tell_the_kernel(how, name):
    assert chosen(shrunk(data.astronaut(), how)) == f"{name}-x2"


def test_the_pixels_tell_a_jpeg_even_when_it_is_cropped():
    assert chosen(np.asarray(shrunk(data.astronaut(), "JPEG"))[3:, 5:]) == "lossy-x2"


@pytest.mark.parametrize(
    ("name", "options", "is_lossy"),
    [
        ("a.jpg", {"quality": 85}, True),
        ("a.jpg", {"quality": 100, "subsampling": 0}, False),
        ("a.webp", {"quality": 80}, True),
        ("a.webp", {"lossless": True}, False),
    ],
)
def test_one_line_says_what_was_chosen(tmp_path, enlarge, name, options, is_lossy):
    enlarge(saved(tmp_path, name, shrunk(PHOTOGRAPH, "lanczos"), **options))
    (line,) = enlarge.said.splitlines()
    assert "-x2, since" in line
    assert ("used lossy-x2" in line) == is_lossy


def test_tiles_agree_with_one_pass_of_the_model_that_is_logged(monkeypatch, caplog):
    monkeypatch.setattr(strips, "STRIP_PIXELS", 1)
    halves = [shrunk(PHOTOGRAPH, how) for how in ("bilinear", "opencv")]
    image = np.vstack(halves).astype(np.float32) / 255
    with caplog.at_level(logging.INFO, "deepcam_jax"):
        tiled = upscale(image)
    (message,) = caplog.messages
    model = deepcam_jax.load(message.split()[1].rstrip(","))
    np.testing.assert_allclose(tiled, jax.jit(deepcam_jax.apply)(model, image[None])[0], atol=1e-5)


@pytest.mark.parametrize("scale", [2, 3, 4])
@pytest.mark.parametrize("colour", [[255, 0, 0], [13, 200, 77], [255], [1]])
def test_flat_colours_stay_exact(colour, scale):
    assert (upscale(np.full((20, 20, len(colour)), colour, np.uint8), scale=scale) == colour).all()


def pixel_art():
    palette = np.array([[40, 40, 90], [200, 60, 60], [220, 200, 120], [70, 160, 90]], np.uint8)
    return palette[np.random.default_rng(0).integers(4, size=(16, 16))].repeat(2, 0).repeat(2, 1)


def dithered():
    dots = np.asarray(Image.fromarray(unseen()).convert("1"))
    return np.where(dots, 200, 50).astype(np.uint8)


def unsmoothed_text():
    pen = ImageDraw.Draw(image := Image.new("RGB", (90, 30), (200, 210, 220)))
    pen.fontmode = "1"
    pen.text((3, 8), "No halo, please", (30, 60, 40))
    return np.asarray(image)


@pytest.mark.parametrize("scale", [2, 3])
@pytest.mark.parametrize("make", [pixel_art, dithered, unsmoothed_text])
def test_few_colours_get_none_beyond_those_nearby(make, scale):
    image = np.atleast_3d(make())
    low, high = (
        extreme(image, (3, 3, 1)).repeat(scale, 0).repeat(scale, 1)
        for extreme in (scipy.ndimage.minimum_filter, scipy.ndimage.maximum_filter)
    )
    output = upscale(image, scale=scale)
    assert ((low <= output) & (output <= high)).all()
    assert (upscale(image, "bicubic", scale=scale) > high).any()


def test_evaluate_names_its_model():
    def name(**options):
        return deepcam_jax.evaluate(None, [unseen()], **options)["model"]

    assert (name(), name(scale=3), name(protocol="rgb8")) == ("best-x2", "best-x3", "auto")


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_unsmoothed_text_keeps_its_ink(scale):
    def ink(image):
        return np.mean(np.subtract((200, 210, 220), image))

    text = unsmoothed_text()
    assert ink(upscale(text, scale=scale)) == pytest.approx(ink(text), rel=0.06)


def test_evaluate_names_each_choice():
    truths = {"dots": dithered().repeat(2, 0).repeat(2, 1), "flat": np.full((40, 40), 9, np.uint8)}
    inputs = {name: truth[::2, ::2] for name, truth in truths.items()}
    result = deepcam_jax.evaluate("auto", truths, inputs=inputs)
    assert result["chosen"] == {"dots": "jagged-x2", "flat": "crisp-x2"}


def scores_beside_pillow(truth, small, peer):
    """Ours and the peer's, away from the edges, which Pillow extends otherwise."""
    theirs = Image.fromarray(small).resize(truth.shape[::-1], peer)
    outputs = upscale(small, scale=len(truth) // len(small)), np.asarray(theirs)
    return [psnr(truth[12:-12, 12:-12], x[12:-12, 12:-12], data_range=255) for x in outputs]


def shrunk_floats(truth, scale):
    return np.asarray(shrunk(np.float32(truth), "box", scale))


@pytest.mark.parametrize("scale", [2, 3, 4])
@pytest.mark.parametrize("photons", [3, 20, 100])
@pytest.mark.parametrize("seed", range(2))
def test_nothing_is_made_of_noise(seed, photons, scale):
    rng = np.random.default_rng(seed)
    truth = 100 * (scenes.cells(rng, 384, 384) if seed else 0.1 + scenes.filaments(rng, 2))
    counts = rng.poisson(shrunk_floats(truth, scale) / 100 * photons)
    ours, bicubic = scores_beside_pillow(
        truth, np.uint8((counts * 100 / photons).clip(0, 255)), FILTER.BICUBIC
    )
    assert ours > bicubic - 0.1  # Pillow clips between its two passes, which at three photons helps


@pytest.mark.parametrize("scale", [2, 3, 4])
@pytest.mark.parametrize("kind", ["field", "blurred", "rings", "lines"])
@pytest.mark.parametrize("seed", range(2))
def test_smooth_pictures_and_thin_lines_are_not_far_under_lanczos(seed, kind, scale):
    rng, squares = np.random.default_rng(seed), np.sum((np.indices((192, 192)) - 90) ** 2, axis=0)
    truth = {
        "field": 128 + 30 * scenes.field(rng, scale * (1 + seed)),
        "blurred": scipy.ndimage.gaussian_filter(
            data.camera()[100:292, 150:342] * 1.0, scale * (1.2 + seed)
        ),
        "rings": 128 + 100 * np.cos(squares / (150 * scale * (1 + seed))),
        "lines": 230 - 200 * scenes.filaments(rng, 0.1, 50 + 300 * seed),
    }[kind].clip(0, 255)
    ours, lanczos = scores_beside_pillow(
        truth, np.uint8(shrunk_floats(truth, scale) + 0.5), FILTER.LANCZOS
    )
    assert ours > min(lanczos - 0.3, 50)
