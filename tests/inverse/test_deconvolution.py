import dask.array
import numpy as np
import psfmodels
import pytest
import scipy
import skimage
import tifffile

from deepcam_jax import InputError, deconvolve
from deepcam_jax.deconvolution import psf as psfs
from deepcam_jax.deconvolution import tiles
from deepcam_jax.deconvolution.richardson_lucy import back_projected, blurred, transfer_of
from deepcam_jax.deconvolution.settings import camera_of

VOXEL, OPTICS = (0.3, 0.13, 0.13), {"na": 1.1, "wavelength": 520, "immersion": 1.33}
PSF = psfs.from_optics((7, 12, 12), np.multiply(VOXEL, 1000), **OPTICS)


DEEP_PSF = psfs.from_optics((16, 64, 64), np.multiply(VOXEL, 1000), **OPTICS)


def convolved(truth, psf, beyond="symmetric"):
    """With mirrored sides. Beyond the ends of Z is a mirror image, or "constant" for nothing."""
    z, y, x = ((side // 2,) * 2 for side in psf.shape)
    padded = np.pad(np.pad(truth, [z, (0, 0), (0, 0)], beyond), [(0, 0), y, x], "symmetric")
    return scipy.signal.fftconvolve(padded, psf, "valid")


def exposed(truth, psf, rng, beyond="symmetric"):
    """A specimen with as much light as a camera's picture of it, whose gain is 2; and that."""
    light = convolved(truth, psf, beyond).clip(0)
    light *= truth.sum() / light.sum()
    counts = 2 * rng.poisson(light) + rng.normal(100, 2, light.shape)
    return 2 * truth + 100, np.uint16(counts.round())


def scene(peak, shape=(12, 48, 48), psf=PSF, seed=0):
    """A specimen that reaches the sides. Under the deep PSF it lies within the stack."""
    rng, z = np.random.default_rng(seed), np.linspace(-2, 2, shape[0])[:, None, None]
    field = scipy.ndimage.gaussian_filter(rng.normal(size=shape), 2.5)
    least = 0.5 + z**2 if psf is DEEP_PSF else 1
    truth = peak * scipy.ndimage.gaussian_filter(0.02 + (field > least * field.std()), 0.8)
    return exposed(truth, psf, rng, "constant" if psf is DEEP_PSF else "symmetric")


def error(estimate, truth):
    return np.sqrt(np.mean((estimate - truth) ** 2))


@pytest.mark.parametrize(("na", "immersion"), [(1.4, 1.518), (0.7, 1.0)])
def test_the_psf_is_that_of_psfmodels(na, immersion):
    ours = psfs.from_optics((6, 16, 16), (250, 70, 70), na, 520, immersion)
    indices = dict.fromkeys(["ns", "ni", "ni0"], immersion)
    theirs = psfmodels.make_psf(11, 31, dxy=0.07, dz=0.25, NA=na, wvl=0.52, pz=0, **indices)
    assert np.abs(ours / ours.max() - theirs / theirs.max()).max() < 0.06


@pytest.mark.parametrize("depth", [5, 15])
@pytest.mark.parametrize(("mirror", "beyond"), [(0, "constant"), (1, "symmetric")])
def test_the_blur_is_scipys_even_for_a_lopsided_psf_and_has_its_adjoint(mirror, beyond, depth):
    rng = np.random.default_rng(0)
    (volume, other), psf = rng.random((2, 8, 10, 9), "f"), rng.random((depth, 3, 3), "f")
    padded = np.pad(volume, [(depth // 2,) * 2, (0, 0), (0, 0)], beyond)
    padded = np.pad(padded, [(0, 0), (1, 1), (1, 1)], "wrap")
    found = blurred(volume, transfer := transfer_of(psf, volume.shape), mirror)
    expected = scipy.signal.convolve(padded, psf / psf.sum(), "valid")
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    back = back_projected(other, transfer, mirror)
    assert np.vdot(back, volume) == pytest.approx(np.vdot(other, found), rel=1e-4)


@pytest.mark.parametrize("peak", [40, 1000])
def test_it_beats_scikit_images_best_keeps_the_light_and_does_not_ring(peak):
    truth, noisy = scene(peak)
    ours = deconvolve(noisy, PSF, axes="ZYX")
    padded = np.pad((noisy - 100.0).clip(0), 8, "symmetric")
    theirs = (skimage.restoration.richardson_lucy(padded, PSF, n, False) for n in (5, 10, 20, 40))
    assert error(ours, truth) < 0.9 * min(error(x[8:-8, 8:-8, 8:-8] + 100, truth) for x in theirs)
    assert ours.mean() - 100 == pytest.approx(truth.mean() - 100, rel=0.01)
    for edge in (np.s_[0], np.s_[-1], np.s_[:, 0], np.s_[:, -1], np.s_[..., 0], np.s_[..., -1]):
        assert error(ours[edge], truth[edge]) < error(noisy[edge], truth[edge])
    np.testing.assert_allclose(
        deconvolve(3.0 * noisy + 50, PSF, axes="ZYX"), 3 * ours + 50, rtol=0.02
    )


@pytest.mark.parametrize("side", [20, 44])
def test_a_crop_as_small_as_its_psf_keeps_its_light(side):
    psf = psfs.from_optics((9, side, side), np.multiply(VOXEL, 1000), **OPTICS)
    truth = np.full((16, side, side), 20.0)
    truth[4:12, : side // 3] = 4000
    padded = np.pad(truth, [(x // 2,) * 2 for x in psf.shape], "symmetric")
    noisy = np.random.default_rng(0).poisson(scipy.signal.fftconvolve(padded, psf, "valid")) + 100.0
    found = deconvolve(noisy, psf, axes="ZYX")
    assert found.mean() - 100 == pytest.approx(truth.mean(), rel=0.002)


@pytest.mark.parametrize("psf", [PSF, DEEP_PSF], ids=["shallow", "deep"])
@pytest.mark.parametrize(("photons", "seed"), [(2, 0), (30, 0), (30, 2), (500, 0), (500, 2)])
def test_flat_noise_gains_no_structure(photons, seed, psf):
    noisy = np.random.default_rng(seed).poisson(photons, (12, 48, 48)) + 100.0
    found = deconvolve(noisy, psf, axes="ZYX")
    assert found.std() < 0.2 * noisy.std()
    assert found.mean() == pytest.approx(noisy.mean(), abs=0.01 * photons)


def test_the_hollow_bead_is_hollow(data):
    bead, psf = (data("blur") / f"hollow_bead{x}.tif" for x in ("", "_psf"))
    found = deconvolve(before := tifffile.imread(bead), psf, axes="ZYX")
    z, y, x = np.unravel_index(scipy.ndimage.gaussian_filter(before, 3).argmax(), before.shape)
    assert before[z, y, x] > 0.7 * before.max()
    for side in (found[z, y, :x], found[z, y, x:], found[:z, y, x], found[z:, y, x]):
        assert found[z, y, x] < 0.6 * side.max()


def test_the_offset_lies_under_the_darkest_part_of_a_mostly_bright_frame():
    light = scipy.ndimage.gaussian_filter(np.where(np.arange(128) < 40, 20.0, 3000), 3)
    frame = 2.0 * np.random.default_rng(0).poisson(light, (128, 128)) + 100
    offset, gain, _ = camera_of([frame])
    assert offset < 140
    assert gain == pytest.approx(2, rel=0.2)


def test_the_edge_of_a_tile_leaves_no_line_in_a_real_stack(data):
    stack, optics = (
        tifffile.imread(data("blur") / "dapi_widefield.tif"),
        {"na": 1.45, "wavelength": 461},
    )
    found = deconvolve(stack, axes="ZYX", voxel_size=VOXEL, immersion=1.512, **optics)
    bends = np.abs(np.diff(found.mean(axis=(0, 2)), 2))
    assert bends[140:162].max() < 3 * bends[60:140].max()


@pytest.mark.parametrize(
    ("spoil", "note"),
    [
        (lambda x: np.roll(x, (1, -3, 2), (0, 1, 2)), "off centre"),
        (lambda x: 5000 * x + 100, "background"),
        (lambda x: -x, "inverted"),
        (lambda x: np.moveaxis(x, 0, 2), "optical axis"),
    ],
)
def test_a_spoilt_psf_is_mended_with_a_note(spoil, note):
    psf = psfs.from_optics((16, 16, 16), (100, 100, 100), **OPTICS)
    assert psfs.mended(psf, np.ones(3))[1] == []
    found, (said,) = psfs.mended(spoil(psf), np.ones(3))
    assert note in said
    np.testing.assert_allclose(found, psf, atol=0.05 * psf.max())


def bead(side, centre=None, sigma=2):
    squares = (np.arange(side) - (side // 2 if centre is None else centre)) ** 2
    return np.exp(-np.add.outer(squares, squares) / (2 * sigma**2))


def photographed(light):
    rng = np.random.default_rng(1)
    return rng.normal(rng.poisson(light) + 100, 2)


@pytest.mark.parametrize(
    "psf",
    [
        photographed(80 * bead(128)),
        np.pad(photographed(400 * bead(41)), 8),
        photographed(400 * bead(41) + 4000 * bead(41, 5, 0.1)),
        photographed(400 * bead(41) + 200 * bead(41, 7)),
        bead(16, 7.5),
        bead(7),
        np.fft.ifftshift(bead(32)),
    ],
    ids=["dim", "padded", "hot pixel", "two beads", "even", "tight", "at the corner"],
)
def test_psfs_as_they_are_measured_serve_nearly_as_well_as_the_true_one(psf):
    truth, noisy = scene(300, (1, 64, 64), true := bead(21)[None] / bead(21).sum())
    best = error(deconvolve(noisy[0], true[0]), truth)
    assert error(deconvolve(noisy[0], psf), truth) < (best + error(noisy, truth)) / 2


WIDE_PSF = psfs.from_optics((9, 48, 48), np.multiply(VOXEL, 1000), **OPTICS)


def shifted(shifts):
    ones = np.ones((48, 48))
    return np.stack([scipy.ndimage.shift(ones, x, order=1, mode="grid-constant") for x in shifts])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["deskewed", "registered", "interpolated", "moved far"])
def test_a_zero_border_stays_and_the_voxels_beside_it_still_gain(kind, seed):
    shifts = np.random.default_rng(seed).normal(0, 1.5, (16, 2))
    shares = {
        "deskewed": shifted(np.outer(np.arange(16) - 8, [0, 1])),
        "registered": shifted(shifts.round()),
        "interpolated": shifted(shifts),
        "moved far": shifted(shifts / 2 + 8),
    }[kind]
    truth, noisy = scene(300, (16, 48, 48), DEEP_PSF, seed)
    found = deconvolve(noisy * shares, DEEP_PSF, axes="ZYX")
    assert not found[shares == 0].any()
    is_data = shares > 0.999
    is_near = is_data & scipy.ndimage.binary_dilation(~is_data, iterations=3)
    for part, most in ((is_near, 1), (is_data, 0.7)):
        assert error(found[part], truth[part]) < most * error(noisy[part], truth[part])


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("source", ["optics", "a deep PSF"])
def test_a_flat_cell_does_not_come_out_as_lace(source, seed):
    rng, (z, y, x) = np.random.default_rng(seed), np.ogrid[-10:10, -32:32, -32:32]
    texture = scipy.ndimage.gaussian_filter(rng.normal(size=(64, 64)), 2)
    layer = (is_cell := np.hypot(y, x)[0] < 26) * (1 + 0.25 * texture / texture.std())
    psf = psfs.from_optics((20, 64, 64), np.multiply(VOXEL, 1000), **OPTICS)
    light = scipy.signal.fftconvolve(layer * np.exp(-(z**2) / 4), psf, "same").clip(0)
    noisy = rng.poisson(1000 * light / light.max()) + 100.0
    given = OPTICS | {"voxel_size": VOXEL} if source == "optics" else {"psf": psf}
    found = deconvolve(noisy, axes="ZYX", **given) - 100
    assert np.mean(found[10, is_cell] < 0.2 * found[10, is_cell].mean()) < 0.04
    assert found[7:14].sum() > 0.8 * found.sum()


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", ["a sheet", "a sheet off the middle", "a nucleus"])
def test_a_specimen_within_a_widefield_stack_is_freed_of_its_haze(kind, seed):
    rng, (z, y, x) = np.random.default_rng(seed), np.ogrid[-8:8, -32:32, -32:32]
    texture = scipy.ndimage.gaussian_filter(rng.normal(size=(64, 64)), 2)
    shape = {
        "a sheet": np.exp(-(z**2) / 4),
        "a sheet off the middle": np.exp(-((z + 3) ** 2) / 4),
        "a nucleus": scipy.ndimage.gaussian_filter(1.0 * (x**2 + y**2 + (3 * z) ** 2 < 16**2), 1),
    }[kind]
    specimen = 2000 * shape * (1 + 0.25 * texture / texture.std()).clip(0)
    truth, noisy = exposed(specimen, DEEP_PSF, rng, "constant")
    found = deconvolve(noisy, axes="ZYX", voxel_size=VOXEL, **OPTICS)
    assert error(found, truth) < 0.35 * error(noisy, truth)
    is_bright = truth > truth.max() / 3
    assert np.mean(found[is_bright] < truth[is_bright] / 3) < 0.01


def test_the_ends_of_a_stack_within_thick_tissue_take_little_light_from_outside():
    truth, noisy = (x[16:32] for x in scene(1000, (48, 48, 48), DEEP_PSF.copy()))
    found = deconvolve(noisy, axes="ZYX", voxel_size=VOXEL, **OPTICS)
    contrasts = found.std(axis=(1, 2)) / truth.std(axis=(1, 2))
    assert max(contrasts[0], contrasts[-1]) < min(1.2, 2 * contrasts[4:-4].mean())


@pytest.mark.parametrize(("depth", "side"), [(100, 32), (300, 24)])
def test_a_deep_widefield_stack_keeps_its_light_and_its_empty_slices_empty(depth, side):
    rng, z = np.random.default_rng(0), np.arange(depth)[:, None, None]
    texture = scipy.ndimage.gaussian_filter(rng.normal(size=(side, side)), 2)
    specimen = 8000 * np.exp(-((z - 22) ** 2) / 4) * (1 + 0.25 * texture / texture.std())
    psf = psfs.from_optics((depth, side, side), np.multiply(VOXEL, 1000), **OPTICS)
    noisy = exposed(specimen.clip(0), psf, rng, "constant")[1]
    light = (deconvolve(noisy, psf, axes="ZYX") - 100).mean(axis=(1, 2))
    assert light.mean() == pytest.approx(noisy.mean() - 100, rel=0.01)
    assert light[40:].max() < 0.07 * light[22]


def test_a_deep_confocal_stack_is_cut_along_z_with_no_seam():
    psf = psfs.from_optics((9, 10, 10), np.multiply(VOXEL, 1000), **OPTICS, confocal=True)
    truth, noisy = scene(300, (270, 24, 24), psf)
    squares = np.square(deconvolve(noisy, psf, axes="ZYX") - truth)
    assert squares.mean() < 0.2 * error(noisy, truth) ** 2
    assert squares[133:137].mean() < 2 * squares.mean()


@pytest.mark.parametrize("confocal", [True, False])
def test_points_of_light_come_back_sharp(confocal):
    psf = psfs.from_optics((8, 16, 16), np.multiply(VOXEL, 1000), **OPTICS, confocal=confocal)
    rng = np.random.default_rng(0)
    points = scipy.ndimage.gaussian_filter(2e4 * (rng.random((16, 64, 64)) < 4e-4), 0.5)
    truth, noisy = exposed(points + 10, psf, rng)
    assert error(deconvolve(noisy, psf, axes="ZYX"), truth) < 0.55 * error(noisy, truth)


@pytest.mark.parametrize("axes", ["ZYX", "TZYX", "YX"])
def test_a_specimen_that_fills_little_of_the_file_is_still_sharpened(axes):
    psf = psfs.from_optics((5, 10, 10), np.multiply(VOXEL, 1000), **OPTICS, confocal=True)
    shape = {"ZYX": (120, 32, 32), "TZYX": (12, 32, 32), "YX": (1, 900, 900)}[axes]
    points, rng = np.zeros(shape), np.random.default_rng(0)
    points[min(7, shape[0] - 1), 16, 16] = 3000
    specimen = scipy.ndimage.gaussian_filter(points, 0.6) + 10
    truth, noisy = exposed(specimen, psf[4:5] / psf[4].sum() if axes == "YX" else psf, rng)
    noisy = np.stack([noisy] * 8) if axes == "TZYX" else noisy.squeeze()
    assert deconvolve(noisy, psf, axes=axes).max() > (noisy.max() + truth.max()) / 2


def test_counts_with_too_much_subtracted_keep_their_light_and_stay_counts():
    noisy = (scene(300)[1] - 200.0).clip(0)
    found = deconvolve(noisy, PSF, axes="ZYX")
    assert found.sum() == pytest.approx(noisy.sum(), rel=0.01)
    assert found.min() > -0.02 * noisy.max()


def test_cosmic_rays_leave_the_ground_as_it_was():
    noisy = scene(300)[1]
    plain, noisy[6, 24, 10:18] = deconvolve(noisy, PSF, axes="ZYX"), 20_000
    found = deconvolve(noisy, PSF, axes="ZYX")
    assert np.quantile(found, 0.1) == pytest.approx(np.quantile(plain, 0.1), abs=5)


def test_a_hot_pixel_changes_nothing_else():
    truth = np.zeros((128, 128))
    truth[16::32, 16::32] = 3000
    light = scipy.signal.fftconvolve(truth, psf := bead(21) / bead(21).sum(), "same") + 10
    frame = np.random.default_rng(0).poisson(light) + 100.0
    plain, frame[64, 64] = deconvolve(frame, psf), 4000
    np.testing.assert_allclose(deconvolve(frame, psf)[truth > 0], plain[truth > 0], rtol=0.02)


def test_blank_slices_stay_and_take_no_light():
    truth, noisy = scene(300)
    found = deconvolve(np.pad(noisy, [(3, 2), (0, 0), (0, 0)]), PSF, axes="ZYX")
    assert not found[:3].any() and not found[-2:].any()
    assert found[3:-2].mean() == pytest.approx(noisy.mean(), rel=0.005)
    assert error(found[3:-2], truth) < 1.2 * error(deconvolve(noisy, PSF, axes="ZYX"), truth)


@pytest.mark.parametrize("psf", [WIDE_PSF, DEEP_PSF], ids=["mirrored", "within the stack"])
@pytest.mark.parametrize(
    ("kind", "most"), [("flicker", 1.15), ("closed shutter", 2.5), ("bleaching", 1.2), ("ray", 1.7)]
)
def test_what_no_blur_explains_does_little_harm(kind, most, psf):
    truth, noisy = scene(1000, (16, 48, 48), psf)
    rng, z = np.random.default_rng(0), np.arange(16)[:, None, None]
    lamp = {"flicker": rng.normal(1, 0.03, z.shape), "closed shutter": z != 7, "bleaching": 0.98**z}
    spoilt = (noisy - 100.0) * lamp.get(kind, 1) + 100 + rng.random((48, 48))
    spoilt[7, 20:23, 20:23] += 3000 * (kind == "ray")
    found, steady = (deconvolve(x, psf, axes="ZYX") for x in (spoilt, noisy))
    faded = (truth - 100) * (lamp[kind] if kind == "bleaching" else 1) + 100
    assert error(found, faded) < most * error(steady, truth)
    assert found.mean() == pytest.approx(spoilt.mean(), rel=0.005)


@pytest.mark.parametrize("seed", range(3))
def test_a_few_photons_on_a_black_ground_keep_their_light(seed):
    field = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(256, 256)), 6)
    frame = np.random.default_rng(seed).poisson(2 * (field / field.std() - 0.5).clip(0))
    assert deconvolve(frame, bead(9, sigma=1)).sum() == pytest.approx(frame.sum(), rel=0.01)


def test_a_saturated_bead_is_not_hollow_and_keeps_its_light():
    frame = np.uint8(np.random.default_rng(0).poisson(1500 * bead(64) + 5).clip(0, 255))
    found = deconvolve(frame, bead(21))
    assert found[32, 32] > max(255, 0.9 * found.max())
    assert found.mean() == pytest.approx(frame.mean(), rel=0.01)


def test_a_psf_with_finer_voxels_is_resampled():
    fine = psfs.from_optics((13, 23, 23), np.multiply(VOXEL, 500), **OPTICS)
    np.testing.assert_allclose(psfs.mended(fine, np.full(3, 0.5))[0], PSF, atol=0.1 * PSF.max())


def test_the_command_takes_the_files_voxel_size_and_a_wavelength_for_each_channel(
    deepcam, tmp_path
):
    stack = np.stack([scene(200, seed=seed)[1] for seed in (0, 1)], 1)
    source, target, about = tmp_path / "in.tif", tmp_path / "out.tif", {"axes": "ZCYX"}
    words = "deconvolve", source, target, "--na=1.1", "--wavelength=450,650", "--immersion=1.33"
    tifffile.imwrite(source, stack, imagej=True, metadata=about)
    assert "--voxel_size" in deepcam(*words).err
    about |= {"spacing": 0.3, "unit": "um"}
    tifffile.imwrite(source, stack, imagej=True, resolution=(1 / 0.13,) * 2, metadata=about)
    assert deepcam(*words, "--check").status == 0
    for channel, wavelength in enumerate((450, 650)):
        optics = OPTICS | {"wavelength": wavelength}
        alone = deconvolve(stack[:, channel], axes="ZYX", voxel_size=VOXEL, **optics)
        np.testing.assert_allclose(tifffile.imread(target)[:, channel], alone, rtol=0.01)


def test_tiles_have_no_seams_and_dask_agrees(monkeypatch):
    truth, noisy = scene(300, (4, 150, 150))
    whole = deconvolve(noisy, PSF, axes="ZYX")
    monkeypatch.setattr(tiles, "SIDE", 80)
    tiled = deconvolve(dask.array.from_array(noisy, (2, 50, 70)), PSF, axes="ZYX").compute()
    assert np.abs(tiled - whole).max() < 0.25 * error(whole, truth)
    assert error(tiled, whole) < 0.03 * error(whole, truth)


def test_frames_of_a_movie_are_not_mixed_and_holes_stay_holes():
    psf = PSF[6] / PSF[6].sum()
    truth, noisy = scene(300, (3, 48, 48), psf[None])
    noisy = np.where(np.arange(48) == 20, np.nan, noisy)
    found = deconvolve(noisy, psf, axes="TYX")
    np.testing.assert_array_equal(np.isnan(found), is_hole := np.isnan(noisy))
    assert error(found[~is_hole], truth[~is_hole]) < 0.7 * error(noisy[~is_hole], truth[~is_hole])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "either"),
        ({"psf": np.zeros((5, 5))}, "blank"),
        ({"psf": [PSF, PSF]}, "2 PSFs"),
        ({"psf": scene(300, (12, 128, 128))[1]}, "one small bead"),
        (OPTICS, "voxel size"),
        (OPTICS | {"voxel_size": (300, 100, 100)}, "check its unit"),
        (OPTICS | {"voxel_size": (300, 0.1, 0.1)}, "300 µm"),
        (OPTICS | {"voxel_size": VOXEL[::-1]}, "Z,Y,X"),
        (OPTICS | {"voxel_size": VOXEL, "wavelength": 0.52}, "nanometres"),
        (OPTICS | {"voxel_size": VOXEL, "na": 1.4}, "immersion"),
    ],
)
def test_bad_optics_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        deconvolve(np.ones((4, 16, 16)), axes="ZYX", **options)
