"""Shaders, run by ffmpeg's libplacebo on whatever Vulkan device there is."""

import shutil
import subprocess

import cv2
import numpy as np
import pytest
from skimage import data
from skimage.metrics import peak_signal_noise_ratio as psnr
from support import random_model, unseen, with_levels

import deepcam_jax
from deepcam_jax.export.shader import to_shader
from deepcam_jax.images.ranges import Range

PICTURE = data.camera()[100:163, 200:277].astype(np.uint16) * 257


def ffmpeg(frames, size, layout, options):
    """From and to raw frames of (height, width) `size`."""
    source = ["-f", "rawvideo", "-pix_fmt", layout, "-s", f"{size[1]}x{size[0]}", "-i", "-"]
    filters = f"setrange={'full' if 'gray' in layout else 'limited'},hwupload,libplacebo={options}"
    target = ["-vf", f"{filters},hwdownload,format={layout}", "-f", "rawvideo", "-"]
    words = ["ffmpeg", "-v", "warning", "-init_hw_device", "vulkan", *source, *target]
    return subprocess.run(words, input=frames.tobytes(), capture_output=True, check=False)


@pytest.fixture(scope="module")
def play(tmp_path_factory):
    if not shutil.which("ffmpeg") or ffmpeg(PICTURE, PICTURE.shape, "gray16le", "w=iw").returncode:
        pytest.skip("needs ffmpeg with libplacebo, and a Vulkan driver such as Mesa's")
    path = tmp_path_factory.mktemp("shaders") / "model.glsl"

    def run(shader, scale, frames=PICTURE, size=PICTURE.shape, layout="gray16le"):
        path.write_text(shader)
        outcome = ffmpeg(
            frames, size, layout, f"w=iw*{scale}:h=ih*{scale}:custom_shader_path={path}"
        )
        assert outcome.returncode == 0, outcome.stderr
        return np.frombuffer(outcome.stdout, frames.dtype)

    return run


@pytest.mark.slow
def test_the_command_writes_a_shader_that_agrees_up_to_the_edges(play, deepcam, tmp_path):
    assert deepcam("export", "--out", tmp_path / "a.glsl").status == 0
    output = play((tmp_path / "a.glsl").read_text(), 2)
    assert psnr(deepcam_jax.upscale(PICTURE, "best-x2").ravel(), output) > 54


@pytest.mark.parametrize(
    "model",
    [
        random_model(3, sizes=(2, 3)),
        random_model(4, widths=(3, 66), sizes=(3, 1), synthesis=1),
        random_model(1, fold=2),
        with_levels(random_model(2, fold=3), Range((0.1,), (0.9,)), Range((0.3,), (0.7,))),
    ],
    ids=["even filters", "more textures than can be bound", "scale 1", "folded, with ranges"],
)
def test_any_model_of_luma_agrees(play, model):
    expected = deepcam_jax.restore(PICTURE, model)
    assert expected.std() > 1000
    assert psnr(expected.ravel(), play(to_shader(model), model.scale)) > 54


def test_a_trained_model_enlarges_colour_video_in_limited_range(play, tiny_run):
    model, (height, width) = deepcam_jax.load(tiny_run), (48, 64)
    scenes = [unseen()[top : top + height, 40 : 40 + width].copy() for top in (0, 50, 100)]
    frames = np.array([cv2.cvtColor(scene, cv2.COLOR_RGB2YUV_I420) for scene in scenes])
    outputs = play(to_shader(model), 2, frames, (height, width), "yuv420p")
    for frame, output in zip(frames, outputs.reshape(3, -1, 2 * width), strict=True):
        ours, bicubic = (deepcam_jax.upscale(frame[:height], m) for m in (model, "bicubic"))
        assert psnr(ours, output[: 2 * height]) > max(48, psnr(ours, bicubic) + 5)
        assert output[2 * height :].mean() == pytest.approx(frame[height:].mean(), abs=0.5)


@pytest.mark.parametrize(
    ("name", "reason"), [("lossy-x2", "3 channels"), ("denoise", "whole picture")]
)
def test_what_a_shader_cannot_express_is_refused(deepcam, tmp_path, name, reason):
    deepcam("export", "--model", name, "--out", tmp_path / "a.glsl").assert_refused(reason)
    assert not (tmp_path / "a.glsl").exists()


def test_a_model_of_dark_pictures_says_which_video_it_suits(caplog):
    dark = Range((0.0,), (0.0625,))
    to_shader(random_model())
    assert not caplog.messages
    to_shader(with_levels(random_model(), dark, dark))
    assert "0 to 0.0625" in caplog.text
