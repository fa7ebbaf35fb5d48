"""Denoisers on real microscope frames. Needs the `benchmark` extra, FMD and W2S."""

import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.signal
import tifffile
from absl import flags

import deepcam_jax
from deepcam_jax import commands
from deepcam_jax.data import datasets, planes
from deepcam_jax.data.simulator import fields, specimens
from deepcam_jax.formats.reading import read_picture
from deepcam_jax.images import color
from deepcam_jax.model.shipped import MICROSCOPE
from deepcam_jax.plots import style
from experiments import harness
from experiments.benchmarks import timing
from experiments.models import restoration

Frames = dict[str, np.ndarray]
_STRENGTH = 1.15  # BM3D is told this deviation where it is 1, since that did best on W2S/train
_KINDS = {"confocal": "confocal/", "two-photon": "TwoPhoton", "widefield": "WideField"}


def stabilized_bm3d(frame: np.ndarray) -> np.ndarray:
    """BM3D between a generalised Anscombe transform and its unbiased inverse.

    It is told the noise's gain, floor and spectrum, as measured on what `microscope` removes.
    """
    import bm3d

    vars(np).setdefault("trapz", np.trapezoid)  # which bm3d needs for a spectrum, and NumPy dropped

    noisy = color.to_float(frame, np.float64)
    pilot = deepcam_jax.restore(noisy, MICROSCOPE)
    squares = np.square(noisy - pilot).ravel()
    weights = 1 / np.sqrt(pilot.ravel() - pilot.min() + 0.05 * pilot.std())
    gain, floor = np.polyfit(pilot.ravel(), squares, 1, w=weights)
    gain = max(gain, 1e-6)

    def anscombe(values: np.ndarray) -> np.ndarray:
        return 2 * np.sqrt(np.maximum(values / gain + floor / gain**2 + 3 / 8, 0))

    removed, (row, column) = anscombe(noisy) - anscombe(pilot), np.array(frame.shape) - 1
    removed -= removed.mean()
    near = scipy.signal.correlate(removed, removed)[row - 3 : row + 4, column - 3 : column + 4]
    near = np.where(near > 0.05 * near.max(), near / near.max(), 0)
    spectrum = np.abs(np.fft.fft2(near, frame.shape)).clip(0.02) * frame.size
    is_white = np.count_nonzero(near) == 1
    smooth = bm3d.bm3d(anscombe(noisy), _STRENGTH if is_white else _STRENGTH**2 * spectrum)
    # The algebraic inverse is biased at a few photons. This one gives the mean that was seen.
    inverse = np.polynomial.Polynomial.fit(smooth.ravel(), noisy.ravel(), 4)
    return inverse(smooth).astype(np.float32)


def frames(name: str) -> tuple[Frames, Frames]:
    """The true frames and the noisy ones, under one name."""
    if harness.SMOKE.value:
        rng = np.random.default_rng(0)
        scenes = {
            x: 40 * specimens.specimen(rng, fields.Grid(104), rng.random((104, 104)))[0]
            for x in _KINDS.values()
        }
        counts = {key: np.asarray(rng.poisson(scene), np.uint8) for key, scene in scenes.items()}
        return {key: scene.astype(np.uint8) for key, scene in scenes.items()}, counts
    files = datasets.named_files(name)
    clean, noisy = (
        {k: x for k, x in files.items() if kind in Path(k).parts} for kind in ("clean", "noisy")
    )
    truths, inputs = ([x[..., 0] for _, x in planes.load_pixels(one)] for one in (clean, noisy))
    return dict(zip(clean, truths, strict=True)), dict(zip(clean, inputs, strict=True))


def flat_names(images: Frames) -> Frames:
    return {name.replace("/", "-"): pixels for name, pixels in images.items()}


def _by_bm3d(tag: str, inputs: Frames) -> Frames:
    """Each frame takes many seconds, so its output is kept."""
    if harness.SMOKE.value:  # the package is not among the tests' needs
        return inputs
    folder = harness.cache() / "bm3d" / tag
    folder.mkdir(parents=True, exist_ok=True)
    paths = {name: folder / f"{name.replace('/', '-')}.npy" for name in inputs}
    for name, path in paths.items():
        if not path.exists():
            np.save(path, stabilized_bm3d(inputs[name]))
    return {name: np.load(path) for name, path in paths.items()}


def _score(model: Any, truths: Frames, inputs: Frames, fit_gain: bool) -> dict[str, Any]:
    result = deepcam_jax.evaluate(model, truths, inputs=inputs, scale=1, fit_gain=fit_gain)
    return result["mean"] | {"model": result["model"]}


def _fmd_scores(model: Any, truths: Frames, inputs: Frames) -> dict[str, Any]:
    """For each kind of frame, so that the blur has its best width for each; and then for all."""
    kinds = {kind: {k: x for k, x in truths.items() if word in k} for kind, word in _KINDS.items()}
    scores = {kind: _score(model, some, inputs, fit_gain=False) for kind, some in kinds.items()}
    counts = list(map(len, kinds.values()))
    means = {
        key: statistics.fmean([x[key] for x in scores.values()], counts) for key in ("psnr", "ssim")
    }
    return {"all": means, **scores}


def _on_both(model: Any, method: Callable[[str, Frames], Frames] = lambda _, x: x) -> Any:
    """A model's scores on each set, after `method` has had its frames."""
    (truths, inputs), (w2s_truths, w2s_inputs) = frames("FMD"), frames("W2S/validation")
    fmd = _fmd_scores(model, truths, method("FMD", inputs))
    return {"fmd": fmd, "w2s": _score(model, w2s_truths, method("W2S", w2s_inputs), fit_gain=True)}


def _noisy() -> Any:
    return _on_both("bicubic")


def _blur() -> Any:
    return _on_both("blur")


def _bm3d() -> Any:
    return _on_both("bicubic", _by_bm3d)


def _default() -> Any:
    def light_changed(frame: np.ndarray) -> float:
        return abs(deepcam_jax.restore(frame, dtype="float32").mean() / frame.mean() - 1)

    every = [*frames("FMD")[1].values(), *frames("W2S/validation")[1].values()]
    return _on_both(None) | {"most_light_changed": max(map(light_changed, every))}


def _pairs() -> dict[str, Any]:
    truths, inputs = map(flat_names, frames("W2S/train"))
    model, seconds = restoration.learned_from("W2S", truths, inputs)
    return {
        "w2s": _score(model, *frames("W2S/validation"), fit_gain=True),
        "learning_seconds": seconds,
    }


def _seconds() -> dict[str, float]:
    frame = next(iter(frames("W2S/validation")[1].values()))
    contenders: dict[str, Callable[[], Any]] = {
        "blur": lambda: scipy.ndimage.gaussian_filter(frame, 2),
        "default": lambda: deepcam_jax.restore(frame),
        "denoise": lambda: deepcam_jax.restore(frame, "denoise"),
    }
    times = {name: one["seconds"] for name, one in timing.race(contenders, repeats=15).items()}
    return times | {
        "bm3d": 0 if harness.SMOKE.value else timing.seconds(lambda: stabilized_bm3d(frame))
    }


def _photographs() -> dict[str, Any]:
    """The default, with no training, on pictures that are not a microscope's."""
    clean, noisy = restoration.polyu_pairs()
    gains = [
        restoration.psnr(clean[k], deepcam_jax.restore(x)) - restoration.psnr(clean[k], x)
        for k, x in noisy.items()
    ]
    pictures = [*harness.test_images("Set12").values(), *harness.test_images("Set14").values()]
    kept = [min(restoration.psnr(x, deepcam_jax.restore(x)), 99) for x in pictures]
    return {
        "PolyU": {"mean": statistics.mean(gains), "least": min(gains)},
        "clean": {"median": statistics.median(kept), "least": min(kept)},
        "Set12": harness.psnrs(None, "Set12", "standard", scale=1, noise=25)["mean"],
    }


def scene_of(rng: np.random.Generator, side: int) -> np.ndarray:
    parts = specimens.filaments, specimens.vesicles, specimens.membranes
    layers = (fields.blurred(part(rng, fields.Grid(side))[0], 1.2) for part in parts)
    scene = np.sum([one / one.max() for one in layers], axis=0)
    return scene / np.quantile(scene, 0.999) + 0.05


def _example() -> dict[str, Any]:
    """The README's frame, from a simulated camera, and the figure that its command writes."""
    rng = np.random.default_rng(0)
    photons = rng.poisson(30 * scene_of(rng, 224))
    frame = np.uint16(np.round(100 + 4 * photons + rng.normal(0, 3, photons.shape)))
    source, target = harness.docs_folder() / "examples/cells.tif", harness.cache() / "clean.tif"
    source.parent.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(source, frame, imagej=True, resolution=(10, 10), metadata={"unit": "um"})
    if not commands.main(["restore", str(source), str(target), "--check", "--overwrite"]):
        harness.write_figure("check", read_picture(Path(f"{target}.check.png")).pixels)
    return {}


def _figure() -> dict[str, Any]:
    """Simulated, so that the truth is known: what survives at 60 photons, and what at 4."""
    scene = scene_of(rng := np.random.default_rng(3), 160)
    figure, rows = style.grid(2, 4, width=2.6, height=2.8)
    for panels, photons in zip(rows, (60, 4), strict=True):
        frame = np.float32(rng.poisson(photons * scene) / photons)
        output = deepcam_jax.restore(frame)
        shown = {f"{photons} photons": frame, "restored": output, "truth": scene}
        shown["restored - truth"] = output - scene + 0.5
        for panel, (title, values) in zip(panels, shown.items(), strict=True):
            panel.imshow(values, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
            panel.set(title=title, xticks=[], yticks=[])
    harness.write_figure("denoising", figure)
    return {}


_PARTS = {
    x.__name__[1:]: x
    for x in (_noisy, _blur, _bm3d, _default, _pairs, _photographs, _seconds, _figure, _example)
}
_CHOSEN = flags.DEFINE_multi_enum("part", None, list(_PARTS), "Only these. Others are kept.")


def main() -> None:
    for name in _CHOSEN.value or _PARTS:
        if result := _PARTS[name]():
            harness.write_result("microscopy", harness.read_result("microscopy") | {name: result})


if __name__ == "__main__":
    harness.run(main)
