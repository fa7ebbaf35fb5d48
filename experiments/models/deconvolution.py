"""`deconvolve` beside Richardson-Lucy: scores on real volumes blurred here, pictures, and speed."""

import functools
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy
import tifffile
from absl import flags
from matplotlib.figure import Figure

import deepcam_jax
from deepcam_jax.data import datasets
from deepcam_jax.deconvolution.psf import from_optics
from experiments import harness
from experiments.benchmarks import timing

_PARTS = flags.DEFINE_multi_enum(
    "deconvolution_part", ["scores", "figure"], ["scores", "figure", "speed"], "What to measure."
)
_VOXEL, _NA, _WAVELENGTH, _WATER = (300, 130, 130), 1.1, 520, 1.33
_OFFSET, _READ_NOISE, _SMOOTHINGS = 100, 1.0, (0, 0.4, 0.55, 0.7, 1, 1.4)


def _read(folder: str, name: str) -> np.ndarray:
    return tifffile.imread(datasets.locate(folder) / f"{name}.tif").astype("f")


def _truths() -> dict[str, np.ndarray]:
    """Real volumes, smoothed a little so that their own noise is not the truth."""
    volumes = {
        "nuclei": _read("stacks", "cells3d_nuclei")[14:46, 64:192, 64:192],
        "chromosomes": _read("stacks", "xyz_8bit__chromosomes")[4:36, 12:140],
        "spots": _read("stacks", "xyzc_16bit__spots")[:, 0],
    }
    smooth = {name: scipy.ndimage.gaussian_filter(x, 1) for name, x in volumes.items()}
    side = 32 if harness.SMOKE.value else None
    return {name: (x - x.min())[:side, :side, :side] / np.ptp(x) for name, x in smooth.items()}


def _blur(shape: tuple[int, ...]) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """A widefield PSF as deep as a volume, and convolution with it that mirrors every side."""
    psf = from_optics((shape[0] // 2 + 1, 32, 32), _VOXEL, _NA, _WAVELENGTH, _WATER)
    transfer = psf
    for axis, (length, side) in enumerate(zip(shape, psf.shape, strict=True)):
        cosines = np.cos(np.pi * np.outer(np.arange(length), np.arange(side) - side // 2) / length)
        transfer = np.moveaxis(np.tensordot(np.float32(cosines), transfer, (1, axis)), 0, axis)
    return psf, lambda volume: scipy.fft.idctn(scipy.fft.dctn(volume) * transfer)


def _exposed(photons: np.ndarray) -> np.ndarray:
    rng = np.random.default_rng(0)
    return rng.normal(rng.poisson(photons.clip(0)) + _OFFSET, _READ_NOISE).astype("f")


def _psnr(estimate: np.ndarray, truth: np.ndarray) -> float:
    return float(10 * np.log10(truth.max() ** 2 / np.mean((estimate - truth) ** 2)))


def _richardson_lucy(counts: np.ndarray, blur: Any, iterations: int) -> Iterator[np.ndarray]:
    estimate = counts = counts.clip(1e-6)
    for _ in range(iterations):
        yield (estimate := (estimate * blur(counts / blur(estimate).clip(1e-6))).clip(1e-9))


def _best(noisy: np.ndarray, truth: np.ndarray, blur: Any, sigma: float) -> tuple[float, int]:
    """Told the offset, the boundary and the truth: its score and iterations where it turns down."""
    counts, scores = scipy.ndimage.gaussian_filter(noisy - _OFFSET, sigma), [-np.inf]
    for estimate in _richardson_lucy(counts, blur, 5 if harness.SMOKE.value else 1000):
        if (score := _psnr(estimate, truth)) < scores[-1]:
            break
        scores.append(score)
    return scores[-1], len(scores) - 1


def scores() -> dict[str, Any]:
    rows = {}
    for name, unit in _truths().items():
        psf, blur = _blur(unit.shape)
        for peak in (40, 1000):
            truth = unit * peak / blur(unit).max()
            noisy = _exposed(blur(truth))
            ours = deepcam_jax.deconvolve(noisy, psf, axes="ZYX") - _OFFSET
            plain, *smoothed = (_best(noisy, truth, blur, x)[0] for x in _SMOOTHINGS)
            rows[f"{name}, {peak:,} photons"] = {
                "input": _psnr(noisy - _OFFSET, truth),
                "Richardson-Lucy": plain,
                "with its best smoothing": max(plain, *smoothed),
                "`deconvolve`": _psnr(ours, truth),
                "light kept (%)": float(100 * ours.sum() / truth.sum()),
            }
            print(name, peak, harness.rounded([*rows.values()][-1]), flush=True)
    return rows


def figure() -> None:
    bead, dapi = _read("blur", "hollow_bead"), _read("blur", "dapi_widefield")
    optics: Any = {
        "na": 1.45,
        "wavelength": 461,
        "immersion": 1.512,
        "voxel_size": (0.3, 0.13, 0.13),
    }
    volumes = {
        "a hollow bead": bead,
        "deconvolved": deepcam_jax.deconvolve(bead, _read("blur", "hollow_bead_psf"), axes="ZYX"),
        "nuclei": dapi.swapaxes(1, 2),
        "deconvolved ": deepcam_jax.deconvolve(dapi, axes="ZYX", **optics).swapaxes(1, 2),
    }
    drawing = Figure(figsize=(11, 3.8), layout="constrained")
    panels = drawing.subplots(2, 4, width_ratios=(1, 1, 2, 2))
    for (above, beside), (title, volume) in zip(panels.T, volumes.items(), strict=True):
        if not title.startswith("deconvolved"):
            smooth = scipy.ndimage.gaussian_filter(volume, 6)
            z, y, _ = np.unravel_index(smooth.argmax(), volume.shape)
        low, high = np.quantile(volume, [0.001, 0.9999])
        for panel, view in ((above, volume[z]), (beside, volume[:, y])):
            panel.imshow(view, cmap="gray", vmin=low, vmax=high, aspect="auto")
            panel.set(xticks=[], yticks=[])
        above.set_title(title)
    panels[0, 0].set_ylabel("from above")
    panels[1, 0].set_ylabel("from the side")
    harness.write_figure("deconvolution", drawing)


def speed() -> dict[str, Any]:
    """On 1024 x 1024 x 64, which repeats one volume.

    Both peers run the same iteration, so its best score and count are found once, on that volume.
    """
    from RedLionfishDeconv import doRLDeconvolutionFromNpArrays
    from skimage.restoration import richardson_lucy

    psf, blur = _blur((unit := _truths()["nuclei"]).shape)
    truth = unit * 200 / blur(unit).max()
    best, iterations = _best(_exposed(blur(truth)), truth, blur, 0)
    whole = [(0, 32), (0, 1024 - 128), (0, 1024 - 128)]
    large = _exposed(np.pad(blur(truth), whole, "symmetric"))
    with tempfile.TemporaryDirectory() as scratch:
        source, kernel, target = (Path(scratch, f"{name}.tif") for name in ("in", "psf", "out"))
        for path, volume in ((source, np.uint16(large.round())), (kernel, psf)):
            tifffile.imwrite(path, volume, imagej=True, metadata={"axes": "ZYX"})
        seconds, peak = timing.seconds_and_peak("deconvolve", source, target, f"--psf={kernel}")
        score = _psnr(tifffile.imread(target) - _OFFSET, np.pad(truth, whole, "symmetric"))
    rows = {"`deconvolve`": {"dB": score, "seconds": seconds, "GiB": peak}}
    peers = {
        "scikit-image": lambda x, n: richardson_lucy(x, psf, n, clip=False),
        "RedLionfish": lambda x, n: doRLDeconvolutionFromNpArrays(x, psf, niter=n, method="cpu"),
    }
    for name, peer in peers.items():
        with scipy.fft.set_workers(-1):
            run = functools.partial(peer, (large - _OFFSET).clip(1e-3))
            _, one, nine = (timing.seconds(functools.partial(run, n)) for n in (1, 1, 9))
        seconds = one + (nine - one) / 8 * (iterations - 1)
        rows[name] = {"dB": best, "seconds": seconds, "iterations": iterations}
    return rows


def main() -> None:
    parts = {"scores": scores, "figure": figure, "speed": speed}
    found = {part: result for part in _PARTS.value if (result := parts[part]())}
    harness.write_result("deconvolution", harness.read_result("deconvolution") | found)


if __name__ == "__main__":
    harness.run(main)
