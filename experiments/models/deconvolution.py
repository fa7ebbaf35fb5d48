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

_USUAL = ["scores", "mirrored", "figure"]
_PARTS = flags.DEFINE_multi_enum(
    "deconvolution_part", _USUAL, [*_USUAL, "speed"], "What to measure."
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


def _blur(shape: tuple[int, ...], is_mirrored: bool) -> tuple[np.ndarray, Callable[..., Any]]:
    """A widefield PSF, and convolution with it that mirrors the sides.

    Either nothing lies beyond the ends of Z, and each slice's haze reaches all the others, as in a
    microscope. Or the ends are mirrored too and the PSF is cut short, as in many simulations.
    """
    empty = 0 if is_mirrored else (shape[0] + 1) // 2
    reach = (shape[0] // 2 + 1, 32, 32) if is_mirrored else (shape[0], 96, 96)
    transfer = psf = from_optics(reach, _VOXEL, _NA, _WAVELENGTH, _WATER)
    for axis, length in enumerate((shape[0] + 2 * empty, *shape[1:])):
        places = np.arange(psf.shape[axis]) - psf.shape[axis] // 2
        cosines = np.float32(np.cos(np.pi * np.outer(np.arange(length), places) / length))
        transfer = np.moveaxis(np.tensordot(cosines, transfer, (1, axis)), 0, axis)

    def blur(volume: np.ndarray) -> np.ndarray:
        padded = np.pad(volume, [(empty, empty), (0, 0), (0, 0)])
        return scipy.fft.idctn(scipy.fft.dctn(padded) * transfer)[empty : empty + shape[0]]

    return psf, blur


def _exposed(photons: np.ndarray) -> np.ndarray:
    rng = np.random.default_rng(0)
    return rng.normal(rng.poisson(photons.clip(0)) + _OFFSET, _READ_NOISE).astype("f")


def _psnr(estimate: np.ndarray, truth: np.ndarray) -> float:
    return float(10 * np.log10(truth.max() ** 2 / np.mean((estimate - truth) ** 2)))


def _richardson_lucy(counts: np.ndarray, blur: Any, iterations: int) -> Iterator[np.ndarray]:
    """Each estimate, with as much light as the counts."""
    estimate = counts = counts.clip(1e-6)
    recorded = blur(np.ones_like(counts))  # the share of a voxel's light that lands in the stack
    for _ in range(iterations):
        estimate = (estimate * blur(counts / blur(estimate).clip(1e-6)) / recorded).clip(1e-9)
        yield estimate * (counts.sum() / estimate.sum())


def _best(noisy: np.ndarray, truth: np.ndarray, blur: Any, sigma: float) -> tuple[float, int]:
    """Told the offset, the boundary and the truth: its score and iterations where it turns down."""
    counts, scores = scipy.ndimage.gaussian_filter(noisy - _OFFSET, sigma), [-np.inf]
    for estimate in _richardson_lucy(counts, blur, 5 if harness.SMOKE.value else 1000):
        if (score := _psnr(estimate, truth)) < scores[-1]:
            break
        scores.append(score)
    return scores[-1], len(scores) - 1


def scores(is_mirrored: bool) -> dict[str, Any]:
    rows = {}
    for name, unit in _truths().items():
        psf, blur = _blur(unit.shape, is_mirrored)
        for peak in (40, 1000):
            light = (light := blur(unit)) * peak / light.max()
            truth = unit * light.sum() / unit.sum()
            noisy = _exposed(light)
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

    psf, blur = _blur((unit := _truths()["nuclei"]).shape, is_mirrored=True)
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
    parts: dict[str, Any] = {"figure": figure, "speed": speed}
    parts |= {x: functools.partial(scores, x == "mirrored") for x in ("scores", "mirrored")}
    found = {part: result for part in _PARTS.value if (result := parts[part]())}
    harness.write_result("deconvolution", harness.read_result("deconvolution") | found)


if __name__ == "__main__":
    harness.run(main)
