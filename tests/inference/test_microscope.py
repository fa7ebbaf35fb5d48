"""The default of `restore`, on noise like a microscope's."""

import json

import numpy as np
import pytest
import scipy.ndimage
import tifffile
from PIL import Image
from support import cells, glow, noisy, random_model, unseen, with_slow

import deepcam_jax
from deepcam_jax import InputError, evaluate, restore, upscale
from deepcam_jax.inference import strips
from deepcam_jax.model.shipped import PRETRAINED

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TRUTH = 20 * cells() + 1
FRAME = np.random.default_rng(0).poisson(TRUTH)


def gain(output, frame=FRAME, truth=TRUTH):
    return 10 * np.log10(np.mean((frame - truth) ** 2) / np.mean((output - truth) ** 2))


def best_blur(frame):
    return (scipy.ndimage.gaussian_filter(frame * 1.0, sigma) for sigma in (0.7, 1, 1.5, 2, 3))


@pytest.mark.parametrize("name", with_slow(["FMD", "W2S/validation"], "W2S/validation"))
def test_it_beats_the_best_blur_on_real_frames(data, name):
    """The blur's scores are SciPy's, as other people measured them."""
    truths, inputs = (sorted(data(name).glob(f"**/{kind}/*")) for kind in ("clean", "noisy"))
    blur, sigma = (35.02, 1.25) if name == "FMD" else (30.89, 2)
    ours, theirs = (
        evaluate(model, truths, inputs=inputs, scale=1, fit_gain=name != "FMD")["mean"]["psnr"]
        for model in (None, f"blur-{sigma}")
    )
    assert theirs == pytest.approx(blur, abs=0.05)
    assert ours > blur + 1


def test_white_noise_on_photographs(data):
    ours, named = (evaluate(x, data("Set12"), scale=1, noise=25) for x in (None, "denoise"))
    assert ours["mean"]["psnr"] > 29.4
    assert named["mean"]["psnr"] > 30.05


@pytest.mark.parametrize(("density", "sigma"), [(0.15, 1), (0.05, 0.8), (0.5, 2)])
def test_a_dense_specimen_is_not_taken_for_noise(density, sigma):
    rng = np.random.default_rng(0)
    truth = scipy.ndimage.gaussian_filter(600.0 * rng.poisson(density, (128, 128)), sigma) + 20
    frame = np.float32(rng.poisson(truth))
    assert gain(restore(frame), frame, truth) > 0


def test_it_is_small():
    assert (PRETRAINED / "microscope.safetensors").stat().st_size < 1.5 * 10**6


@pytest.mark.parametrize("kind", ["shot", "correlated", "rows", "hot", "clipped"])
def test_it_beats_a_blur_on_each_kind_of_noise(kind):
    rng, frame, truth = np.random.default_rng(1), FRAME.astype(float), TRUTH
    if kind == "correlated":
        truth = scipy.ndimage.zoom(TRUTH, 2, order=1)
        frame = truth + 3 * scipy.ndimage.gaussian_filter(rng.poisson(truth) - truth, 0.7)
    elif kind == "rows":
        frame += rng.normal(0, 1, (128, 1))
    elif kind == "hot":
        frame[rng.random(frame.shape) < 1e-3] = 4000
    elif kind == "clipped":
        frame, truth = frame.clip(0, 15), rng.poisson(TRUTH, (200, 128, 128)).clip(0, 15).mean(0)
    assert gain(restore(frame), frame, truth) > max(gain(x, frame, truth) for x in best_blur(frame))


def test_the_type_the_gain_and_the_offset_do_not_matter():
    ways = [(np.uint8, 6, 0), (np.uint16, 96, 1600), (np.float32, 1e-3 / 20, 0), (float, 1, 1e9)]
    gains = [gain((restore((FRAME * g + o).astype(t)) - 1.0 * o) / g) for t, g, o in ways]
    assert np.ptp(gains) < 0.1


def test_shot_noise_on_a_smooth_field_leaves_no_filaments():
    truth = 40 * glow(256)
    frame, is_bright = np.float32(np.random.default_rng(0).poisson(truth)), truth > 20
    assert np.std((restore(frame) - truth)[is_bright]) < 0.2 * np.std((frame - truth)[is_bright])


@pytest.mark.parametrize("ends", [(1, 1), (2, 5), (10, 10), (10, 25), (100, 150)])
def test_nearly_even_shot_noise_leaves_no_filaments(ends):
    truth = np.linspace(*ends, 256) * np.ones((256, 1))
    errors = restore(np.float32(np.random.default_rng(0).poisson(truth))) - truth
    worst = np.abs(errors / truth**0.5)[4:-4, 4:-4].max()
    assert worst < 0.6


def test_a_few_photons_come_out_as_floats_unasked(tmp_path, deepcam):
    truth = 1.5 * cells(side=192) + 0.02
    counts = np.random.default_rng(0).poisson(truth).astype(np.uint8)
    Image.fromarray(counts).save(source := tmp_path / "in.png")
    outcome = deepcam("restore", source, tmp_path / "out.tif")
    assert "the output is float32" in outcome.err
    output = tifffile.imread(tmp_path / "out.tif")
    assert output.mean() == pytest.approx(counts.mean(), rel=0.002)
    assert gain(output, counts, truth) > 10
    deepcam("restore", source, tmp_path / "out.png").assert_refused("float32", "write a .tif")
    with pytest.warns(
        UserWarning,
        match=r"changes the light .* by -\d+%; leave the type to deepcam, or ask for float32",
    ):
        assert restore(counts, dtype="uint8").dtype == np.uint8


@pytest.mark.parametrize("kind", ["bleaching", "half bright"])
def test_the_dim_part_of_a_bright_picture_keeps_its_light(kind):
    truth = (2 * cells(side=128) + 0.2) * np.ones((8, 1, 1))
    if kind == "bleaching":
        truth *= np.geomspace(100, 1, 8)[:, None, None]
    else:
        truth[..., 64:] *= 100
    counts = np.uint16(np.random.default_rng(0).poisson(truth))
    output, dim = restore(counts, axes="TYX"), np.s_[-1, :, :40]
    assert output.dtype == np.float32
    assert output[dim].mean() == pytest.approx(counts[dim].mean(), rel=0.03)


@pytest.mark.parametrize(
    "image",
    [unseen(), noisy(unseen(), 3), np.uint16(100 + 4 * FRAME), np.uint8(cells() > 0.2)],
    ids=["clean", "noisy", "counts", "mask"],
)
def test_other_pictures_keep_their_type(image):
    assert restore(image).dtype == image.dtype


def test_the_strength_is_the_share_of_the_change(tmp_path, deepcam):
    frame = np.float32(FRAME)
    np.testing.assert_allclose(
        restore(frame, strength=0.25), 0.75 * frame + restore(frame) / 4, atol=1e-4
    )
    for dtype in ("uint8", "int32", "float64"):
        stack = np.stack([FRAME // 8, FRAME.T // 8]).astype(dtype)
        stack[:, 9, 9] = 250
        tifffile.imwrite(tmp_path / "a.tif", stack, metadata={"axes": "ZYX"})
        deepcam("restore", tmp_path / "a.tif", tmp_path / "b.tif", "--strength=0", "--overwrite")
        np.testing.assert_array_equal(tifffile.imread(tmp_path / "b.tif"), stack, strict=True)
    for strength, model in ((1.5, None), (np.nan, None), (0.5, "best-x2")):
        with pytest.raises(InputError, match="strength"):
            restore(frame, model, strength=strength)


@pytest.mark.parametrize("dtype", ["uint16", "int32", "float16", "float64"])
def test_dtype_keeps_the_units(dtype):
    output = upscale(np.full((4, 4), 200, np.uint8), "bicubic", dtype=dtype)
    assert output.dtype == dtype
    np.testing.assert_allclose(output, 200, rtol=1e-6)


def test_a_type_that_is_too_narrow_or_unknown_is_named():
    for dtype in ("uint8", "float16"):
        with pytest.warns(UserWarning, match=f"values that {dtype} cannot hold"):
            upscale(np.float32(FRAME * 9000), "bicubic", dtype=dtype)
    with pytest.raises(InputError, match="unknown dtype 'flaot32'; did you mean 'float32'"):
        restore(FRAME * 1.0, dtype="flaot32")


@pytest.mark.parametrize("channel", [0, 1])
def test_one_stain_saved_as_rgb_is_restored_as_gray(channel):
    rgb = np.zeros((128, 128, 3), np.float32)
    rgb[..., channel] = FRAME
    output = restore(rgb)
    np.testing.assert_allclose(output[..., channel], restore(rgb[..., channel]), atol=1e-3)
    assert not np.delete(output, channel, axis=2).any()


def test_planes_of_different_cameras_spoil_nothing_of_each_other():
    stack = np.float32([FRAME, 100 * FRAME.T + 7, 0 * FRAME])
    output = restore(stack, axes="ZYX")
    assert gain(output[0]) > gain(restore(stack[0])) - 0.2
    assert not output[2].any()


def test_check_draws_what_was_removed(tmp_path, deepcam):
    Image.fromarray(np.uint8(6 * FRAME)).save(tmp_path / "in.png")
    assert deepcam("restore", tmp_path / "in.png", tmp_path / "out.png", "--check").status == 0
    figure = np.asarray(Image.open(tmp_path / "out.png.check.png").convert("L"), float)
    before, after, removed = (x[100:-100, 100:-100] for x in np.array_split(figure, 3, axis=1))
    assert np.diff(after).std() < np.diff(before).std() / 2
    assert removed.mean() == pytest.approx(128, abs=3)
    deepcam_jax.save(random_model(), tmp_path / "x2.safetensors")
    words = (
        tmp_path / "in.png",
        tmp_path / "b.png",
        "--check",
        "--model",
        tmp_path / "x2.safetensors",
    )
    deepcam("restore", *words).assert_refused("--check needs")


def test_evaluate_finds_the_best_blur_and_fits_the_gain(tmp_path, deepcam):
    for name, pixels in {"clean": TRUTH, "noisy": 3 * FRAME + 50}.items():
        (tmp_path / name).mkdir()
        tifffile.imwrite(tmp_path / name / "a.tif", np.float32(pixels))
    words = "--images", tmp_path / "clean", "--inputs", tmp_path / "noisy", "--range=0,1"
    result = json.loads(deepcam("evaluate", *words, "--model=blur", "--fit_gain", "--json").out)

    def psnr(sigma):
        blurred = scipy.ndimage.gaussian_filter(FRAME * 1.0, sigma).ravel()
        return -10 * np.log10(np.polyfit(blurred, TRUTH.ravel(), 1, full=True)[1][0] / TRUTH.size)

    best = max((0.5, 0.7, 1, 1.25, 1.5, 2, 2.5, 3, 4), key=psnr)
    assert result["model"] == f"blur-{best}"
    assert result["mean"]["psnr"] == pytest.approx(psnr(best), abs=1e-3)


def test_every_frame_of_a_bleaching_movie_keeps_its_light_in_any_strips(monkeypatch):
    movie = np.float32(
        np.random.default_rng(0).poisson(TRUTH * np.array([[[30]], [[1]], [[0.03]]]))
    )
    whole = restore(movie, axes="TYX")
    np.testing.assert_allclose(whole.mean(axis=(1, 2)), movie.mean(axis=(1, 2)), rtol=2e-3)
    monkeypatch.setattr(strips, "STRIP_PIXELS", 1)
    np.testing.assert_allclose(restore(movie, axes="TYX"), whole, atol=1e-3)


@pytest.mark.parametrize("lit", [[2, 3], [1, 2, 5, 10]])
def test_blank_frames_stay_blank_and_erase_no_others(lit):
    movie = np.zeros((40, 128, 128), np.float32)
    movie[lit] = np.random.default_rng(1).poisson(TRUTH, (len(lit), 128, 128))
    output = restore(movie, axes="TYX")
    assert gain(output[2], movie[2]) > gain(restore(movie[2]), movie[2]) - 0.2
    assert not np.delete(output, lit, axis=0).any()


def test_a_blank_border_is_not_taken_for_texture():
    padded = np.pad(FRAME + 100.0, [(0, 0), (0, 80)])
    assert gain(restore(padded)[:, :120] - 100, FRAME[:, :120], TRUTH[:, :120]) > 5


@pytest.mark.parametrize("sigma", [0.6, 1.0])
def test_bright_sharp_beads_stay_as_they_are(sigma):
    rng, points = np.random.default_rng(0), np.zeros((96, 96))
    points[tuple(rng.integers(4, 92, (2, 25)))] = 1000 * 2 * np.pi * sigma**2
    truth = scipy.ndimage.gaussian_filter(points, sigma) + 5
    output = restore(np.float32(rng.poisson(truth)))
    assert np.median(output[points > 0] / truth[points > 0]) == pytest.approx(1, abs=0.1)


def test_stains_that_are_stored_last_are_kept_apart_or_asked_about(tmp_path, deepcam):
    stains = np.float32(np.dstack([FRAME, 50 * FRAME[::-1], 20 * FRAME.T]))
    np.testing.assert_allclose(restore(stains)[..., 0], restore(stains[..., 0]), atol=1e-3)
    with pytest.raises(InputError, match='axes="YXC"'):
        restore(stains[..., :2])
    tifffile.imwrite(tmp_path / "a.tif", stains[..., :2])
    deepcam("restore", tmp_path / "a.tif", tmp_path / "b.tif").assert_refused("--axes")
