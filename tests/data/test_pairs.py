"""What is measured of pairs, and what is refused, before anything is learned."""

import dataclasses
import shutil
import tracemalloc

import numpy as np
import pytest
import scipy.ndimage
from PIL import Image
from support import TINY, noisy, photographs, unseen

from deepcam_jax import evaluate, preset
from deepcam_jax.data.pairs import Pairs
from deepcam_jax.data.tiles import Sampler
from deepcam_jax.images import color, dihedral
from deepcam_jax.images.alignment import align
from deepcam_jax.images.resize import shrink
from deepcam_jax.model.forward import shuffle

GRAYS = [color.luma(color.to_float(image)) for image in photographs()]
AT_SCALE_1 = preset("restore", scale=1)
FIRST = photographs()[1]


def pools_of(truths, inputs, **keys):
    pairs = Pairs(truths, inputs, TINY)
    recipe = pairs.adapt(preset("restore", **keys))
    return recipe, pairs.pools(recipe)


@pytest.mark.parametrize(
    ("name", "pixels", "words"),
    [
        ("clean/3_mean.png", unseen(), ["no input matches 3_mean"]),
        ("noisy/3_real.png", unseen(), ["no true image", "3_real.png"]),
        ("noisy/0_real.png", FIRST[:170], ["0_mean.png is 220x180", "0_real.png, 220x170"]),
        ("noisy/0_real.png", FIRST.repeat(2, 0).repeat(2, 1), ["0_mean.png", "swap"]),
        ("noisy/0_real.png", FIRST[::2, ::2], ["0_mean.png is x2", "most pairs are x1"]),
        ("noisy/0_real.png", FIRST[..., 0], ["0_mean.png is x1, from 1 channel"]),
        ("noisy/0_real.png", np.roll(noisy(FIRST), 1, 1), ["0_real.png (by 1.0", "shifted"]),
        ("noisy/0_real.png", np.roll(noisy(FIRST), -9, 0), ["0_real.png", "-9.0 down"]),
        (
            "noisy/0_real.png",
            np.pad(unseen(), [(10, 10), (30, 30), (0, 0)], "reflect"),
            ["0_mean.png and 0_real.png", "different scenes"],
        ),
    ],
)
def test_a_bad_pairing_gets_one_line(pair_folders, tmp_path, deepcam, name, pixels, words):
    folder = shutil.copytree(pair_folders, tmp_path / "pairs")
    Image.fromarray(pixels).save(folder / name)
    flags = ["--images", folder / "clean", "--inputs", folder / "noisy", "--out", tmp_path / "run"]
    deepcam("train", *flags).assert_refused(*words)
    assert not (tmp_path / "run").exists()


def test_flags_that_the_pairs_contradict_are_refused(pair_folders, tmp_path, deepcam):
    words = ["--out", tmp_path, "--images", pair_folders / "clean", "--inputs"]
    deepcam("train", *words, pair_folders / "clean").assert_refused("its own input")
    for command, extra, cause in [
        ("train", "--scale=2", "the pairs have scale=1"),
        ("train", "--preset=noise25", "the pairs have their own"),
        ("finetune", "--model=best-x2", "the model is x2"),
    ]:
        outcome = deepcam(command, *words, pair_folders / "noisy", extra)
        assert outcome.status == 1
        assert cause in outcome.err.splitlines()[-1]


@pytest.mark.slow
def test_real_pairs_pass_and_mismatched_ones_do_not(data):
    clean, real = (sorted(data(f"PolyU/{kind}").iterdir()) for kind in ("clean", "noisy"))
    assert Pairs(clean[0].parent, real[0].parent, TINY).sizes.scale == 1
    for truth, other in zip(clean[::9], real[::-9], strict=True):
        with pytest.raises(ValueError, match=r"different scenes|shifted"):
            Pairs([truth], [other], TINY)


@pytest.mark.parametrize("shift", [(0.5, 0), (-1, 0.5), (3, -20)])
def test_a_shift_is_measured_through_blur_noise_and_gain(shift):
    moved = scipy.ndimage.gaussian_filter(scipy.ndimage.shift(GRAYS[0], shift, mode="reflect"), 1)
    other = 40 - 300 * moved + np.random.default_rng(0).normal(0, 10, moved.shape)
    assert align(GRAYS[0], other).shift == pytest.approx(shift, abs=0.15)


def test_a_regular_grid_is_not_taken_for_a_shift():
    grid = np.sin(np.arange(200) / 2)[:, None] * np.sin(np.arange(200) / 3)
    for seed in range(5):
        other = grid + np.random.default_rng(seed).normal(0, 0.3, grid.shape)
        assert Pairs([grid], [other], TINY).sizes.scale == 1


@pytest.mark.parametrize("scale", [1, 3])
def test_tiles_of_pairs_line_up_under_every_turn_whatever_the_gain(scale):
    truths = [color.to_float(image[:180, :198]) for image in photographs()[1:]]
    recipe, pools = pools_of(truths, [shrink(x, scale, "box") * [50, 200, -90] + 7 for x in truths])
    assert (recipe.scale, recipe.channels, recipe.keep_flat) == (scale, 3, True)
    turning = dataclasses.replace(pools.training, symmetries=dihedral.ALL)
    tiles = Sampler(turning, recipe).draw(16, 6, 4, "test").seen_by(1)
    for small, large in zip(shuffle(tiles.inputs, 3), shuffle(tiles.targets, 3), strict=True):
        np.testing.assert_allclose(small, shrink(large, scale, "box"), atol=2e-3)


def test_a_hot_pixel_is_named_and_a_star_is_not():
    truth, given = (GRAYS[0].copy() for _ in range(2))
    given[30, 40] = 200
    with pytest.raises(ValueError, match=r"input 0 \(row 30, column 40\) have a hot pixel"):
        Pairs([truth], [given], TINY).check(AT_SCALE_1)
    truth[30, 40] = 190
    Pairs([truth], [given], TINY).check(AT_SCALE_1)


def test_one_pair_at_another_gain_is_named_and_copies_are_refused(caplog):
    Pairs(GRAYS, [gain * gray for gain, gray in zip((2, 8, 2), GRAYS, strict=True)], TINY).check(
        AT_SCALE_1
    )
    assert "differs in input 1 (4 times)" in caplog.text
    with pytest.raises(ValueError, match="every input equals"):
        Pairs(GRAYS, GRAYS, TINY)


def test_evaluation_warns_of_a_shift_and_of_an_unknown_gain(caplog):
    evaluate("bicubic", GRAYS[:1], scale=1, inputs=[np.roll(GRAYS[0], 2, 0) / 2])
    assert "shifted" in caplog.text
    assert "gain or an offset" in caplog.text


def test_a_tone_curve_turns_flatness_off():
    assert not pools_of(GRAYS, [gray**2.2 for gray in GRAYS])[0].keep_flat


@pytest.mark.parametrize(
    ("kernel", "count"),
    [(np.ones((3, 3)), 8), (np.ones((1, 5)), 4), (np.eye(5), 4)],
    ids=["round", "across", "diagonal"],
)
def test_pairs_are_turned_only_in_ways_that_keep_their_blur(kernel, count):
    rng = np.random.default_rng(0)
    blurred = [
        scipy.ndimage.convolve(x, kernel / kernel.sum()) + rng.normal(0, 0.005, x.shape)
        for x in GRAYS
    ]
    allowed = pools_of(GRAYS, blurred)[1].training.symmetries
    assert allowed == tuple(
        k for k in range(8) if np.array_equal(dihedral.turned(kernel, k), kernel)
    )
    assert len(allowed) == count


@pytest.mark.slow
def test_memory_stays_level_with_ten_times_the_pairs(tmp_path):
    def peak(count):
        for index in range(count):
            for kind in ("clean", "noisy"):
                link = tmp_path / f"{kind}{count}" / f"{index}.png"
                link.parent.mkdir(exist_ok=True)
                link.symlink_to(tmp_path / f"{kind}.png")
        tracemalloc.start()
        pools_of(tmp_path / f"clean{count}", tmp_path / f"noisy{count}", pool_pixels=200_000)
        result = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return result

    Image.fromarray(FIRST).save(tmp_path / "clean.png")
    Image.fromarray(noisy(FIRST)).save(tmp_path / "noisy.png")
    assert peak(100) < 1.15 * peak(10)


def test_each_pair_and_channel_is_brought_to_the_usual_gain_and_offset():
    truths = [color.to_float(image[:180, :198]) for image in photographs()[1:]] * 2
    gains = np.random.default_rng(0).uniform(0.2, 5, (4, 2, 3))
    inputs = [truth * gain + offset for truth, (gain, offset) in zip(truths, gains, strict=True)]
    for match_gains in (True, False):
        recipe, pools = pools_of(truths, inputs, match_gains=match_gains, keep_flat=False)
        tiles = Sampler(pools.training, recipe).draw(16, 6, 1, "test")
        assert np.allclose(tiles.inputs, tiles.targets, atol=2e-3) == match_gains


def beads(seed, photons):
    """Noisy targets, and inputs with this many photons in a bead."""
    rng = np.random.default_rng(seed)
    scene = scipy.ndimage.gaussian_filter(1.0 * (rng.random((96, 96)) < 0.002), 1.5)
    return (rng.poisson(scene * n + n / 20).astype(np.uint16) for n in (5000, photons))


def test_dim_pairs_are_accepted_but_shifted_and_mismatched_beads_are_not():
    truths, dim = zip(*(beads(seed, photons=12) for seed in range(30)), strict=True)
    assert Pairs(truths, dim, TINY).sizes.scale == 1
    bright = [list(beads(seed, photons=400))[1] for seed in range(4)]
    with pytest.raises(ValueError, match=r"image 3 and input 3 \(by 2.* shifted"):
        Pairs(truths[:4], [*bright[:3], np.roll(bright[3], 2, 1)], TINY)
    with pytest.raises(ValueError, match="image 3 and input 3 seem to show different scenes"):
        Pairs(truths[:4], [*bright[:3], bright[0]], TINY)


def test_empty_slices_are_accepted_unless_there_is_nothing_else():
    empty = np.random.default_rng(0).normal(0.2, 0.02, (2, 3, *GRAYS[0].shape))
    assert Pairs([*empty[0], GRAYS[0]], [*empty[1], GRAYS[0] + empty[1, 0]], TINY).sizes
    with pytest.raises(ValueError, match="different scenes, or are blank"):
        Pairs(list(empty[0]), list(empty[1]), TINY)
