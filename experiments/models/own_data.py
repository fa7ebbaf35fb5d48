"""Learning from noisy data alone, and from neighbouring slices. Needs FMD, W2S and `stacks/`."""

import itertools
import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.ndimage
import tifffile
from absl import flags

import deepcam_jax
from deepcam_jax.data import datasets
from deepcam_jax.evaluation.risk import RiskEstimate
from deepcam_jax.images import metrics
from deepcam_jax.plots import style
from experiments import harness
from experiments.benchmarks import timing
from experiments.models.microscopy import Frames, flat_names, frames, scene_of
from experiments.models.restoration import learned_from

_PEER = flags.DEFINE_string("careamics", None, "The Python of an environment with CAREamics.")
# From five short trials each, which learned from 60 frames of W2S/train and scored the other 12.
_SMALL_NETWORK = {"num_channels_init": 8, "depth": 3, "use_batch_norm": False}
_SHARED_SETTINGS = {"seconds": 180, "patch_size": (64, 64), "batch_size": 4, "rate": 3e-3}
_PEER_SETTINGS: dict[str, dict[str, Any]] = {
    "care": {"model_params": _SMALL_NETWORK | {"residual": True}},
    "n2v": {"model_params": _SMALL_NETWORK, "use_n2v2": True}
    | {"masked_pixel_percentage": 10, "roi_size": 5},
}
_SIGMAS = (0.5, 0.7, 1, 1.25, 1.5, 2, 2.5, 3, 4)
_PHOTONS, _FLASH_SHAPE, _FLASH_SIGMA = 8, np.array([0.5, 1, 0.5]), 3


def _score(model: Any, truths: Frames, inputs: Frames, fit_gain: bool = False) -> dict[str, float]:
    return deepcam_jax.evaluate(model, truths, inputs=inputs, scale=1, fit_gain=fit_gain)["mean"]


def _alone(name: str, training: Frames, *test: Frames, fit_gain: bool = False) -> dict[str, Any]:
    model, seconds = learned_from(f"{name}-alone", None, flat_names(training))
    truths, inputs = test
    light = [deepcam_jax.restore(x, model, dtype="f").mean() / x.mean() for x in inputs.values()]
    return {
        "shipped": _score(None, truths, inputs, fit_gain),
        "alone": _score(model, truths, inputs, fit_gain),
        "is_kept": RiskEstimate(**model.provenance[-1]["verdict"]).is_better,
        "most_light_changed": float(np.abs(np.subtract(light, 1)).max()),
        "learning_seconds": seconds,
    }


def _w2s() -> dict[str, Any]:
    return _alone("W2S", frames("W2S/train")[1], *frames("W2S/validation"), fit_gain=True)


def _widefield() -> dict[str, Any]:
    truths, inputs = ({k: x for k, x in one.items() if "WideField" in k} for one in frames("FMD"))
    return _alone("widefield", inputs, truths, inputs)


def _one_frame() -> dict[str, Any]:
    truths, inputs = (dict([next(iter(one.items()))]) for one in frames("FMD/confocal"))
    return _alone("one-frame", inputs, truths, inputs)


def _careamics() -> dict[str, Any]:
    """CARE is given what DeepCAM works out: each target at the gain and offset of its input."""
    if not _PEER.value:
        return {}
    (truths, inputs), (test_truths, tests) = frames("W2S/train"), frames("W2S/validation")
    lines = {k: np.polyfit(x.ravel(), inputs[k].ravel(), 1) for k, x in truths.items()}
    arrays: dict[str, Any] = {"inputs": list(inputs.values()), "tests": list(tests.values())}
    targets = {"targets": [np.polyval(lines[k], x) for k, x in truths.items()]}
    result = {}
    for name, settings in _PEER_SETTINGS.items():
        given = arrays | targets if name == "care" else arrays
        with tempfile.TemporaryDirectory() as folder:
            paths = Path(folder, "frames.npz"), Path(folder, "outputs.npz")
            np.savez(
                paths[0], allow_pickle=False, **{k: np.array(x, "f") for k, x in given.items()}
            )
            script = harness.ROOT / "experiments" / "benchmarks" / "careamics_peer.py"
            timing.run_process(
                [_PEER.value, script, *paths, json.dumps(_SHARED_SETTINGS | settings)]
            )
            with np.load(paths[1]) as done:
                outputs, seconds = done["outputs"] / 255, float(done["seconds"])
        floats = {k: (x / 255).astype("f") for k, x in test_truths.items()}
        scores = _score("bicubic", floats, dict(zip(tests, outputs, strict=True)), fit_gain=True)
        result[name] = scores | {"seconds": seconds}
    return result


def _simulated_movie(length: int, side: int) -> np.ndarray:
    """Filaments, spots and membranes, which drift by a pixel in four frames."""
    scene = scene_of(np.random.default_rng(3), side)
    return np.stack(
        [scipy.ndimage.shift(scene, (0, i / 4), mode="grid-wrap") for i in range(length)]
    )


def _counts(photons: np.ndarray) -> np.ndarray:
    return np.random.default_rng(0).poisson(photons.clip(0))


def _stack(name: str) -> np.ndarray:
    if harness.SMOKE.value:
        return _counts(50 * _simulated_movie(1, 48).repeat(9, axis=0)).astype("f")
    return tifffile.imread(datasets.locate("stacks") / f"{name}.tif").astype("f")


def _slices() -> dict[str, float]:
    """Pairs are learned from the top half, and the noisy stack whole. The bottom half is scored."""
    truth = scipy.ndimage.gaussian_filter(_stack("cells3d_nuclei"), 1)
    truth /= truth.max()
    noisy = _counts(_PHOTONS * truth).astype("f") / _PHOTONS
    (top_truth, bottom_truth), (top, bottom) = (np.array_split(x, 2, 1) for x in (truth, noisy))
    models = {"shipped": None, "alone": learned_from("cells", None, {"a": noisy}, "ZYX")[0]}
    pairs = {"a": top_truth}, {"a": top}
    models["pairs"], _ = learned_from("cells-pairs", *pairs, "ZYX")
    models["pairs0"], _ = learned_from("cells-pairs0", *pairs, "ZYX", context=0)

    def best_blur(depths: tuple[float, ...]) -> float:
        widths = itertools.product(depths, _SIGMAS)
        blurs = (scipy.ndimage.gaussian_filter(bottom, (z, xy, xy)) for z, xy in widths)
        return max(metrics.psnr(bottom_truth, blur) for blur in blurs)

    outputs = {name: deepcam_jax.restore(bottom, one, axes="ZYX") for name, one in models.items()}
    scores = {
        name: metrics.psnr(bottom_truth, x) for name, x in ({"noisy": bottom} | outputs).items()
    }
    return scores | {"blur2d": best_blur((0,)), "blur3d": best_blur(_SIGMAS)}


def _flash() -> dict[str, Any]:
    """What a planted flash adds to the output, as a share of its peak, in each frame around it."""
    movie = _stack("calcium_movie")
    deviation, rng = np.diff(movie, 2, axis=0).std() / 6**0.5, np.random.default_rng(0)
    course, grid = np.pad(_FLASH_SHAPE, 3)[:, None, None], np.indices(movie.shape[1:])

    def response(height: float) -> np.ndarray:
        clip = movie[rng.integers(len(movie) - len(course) + 1) :][: len(course)]
        centre = rng.integers(8, np.subtract(movie.shape[1:], 8))[:, None, None]
        spot = height * np.exp(-np.square(grid - centre).sum(axis=0) / (2 * _FLASH_SIGMA**2))
        lit, dark = (deepcam_jax.restore(clip + x, axes="TYX") for x in (course * spot, 0.0))
        return np.tensordot(lit - dark, spot) / np.tensordot(spot, spot)

    result = {}
    for height in (2, 3, 5, 10):
        found = np.array(
            [response(height * deviation) for _ in range(2 if harness.SMOKE.value else 40)]
        )
        result[str(height)] = {
            "kept": found[:, 4].mean(),
            "beside": found[:, [3, 5]].mean(),
            "leaked": found[:, [2, 6]].mean(),
            "same_frame": np.mean(found.argmax(axis=1) == 4),
        }
    return result


def _figure() -> dict[str, Any]:
    """Simulated, so that the truth is known."""
    truth = _simulated_movie(*(9, 48) if harness.SMOKE.value else (40, 160)) * 6
    movie = _counts(truth).astype("u2") * 4 + 100
    model, _ = learned_from("guide", None, {"movie": movie}, "TYX")
    shipped, own = (deepcam_jax.restore(movie, x, axes="TYX", dtype="f") for x in (None, model))
    shown = {"noisy": movie, "shipped model": shipped, "learned from the movie": own}
    figure, (panels,) = style.grid(1, 4, width=2.6, height=3)
    for panel, (title, x) in zip(panels, (shown | {"truth": truth * 4 + 100}).items(), strict=True):
        panel.imshow(x[len(x) // 2], cmap="gray", vmin=100, vmax=124, interpolation="nearest")
        panel.set(title=title, xticks=[], yticks=[])
    harness.write_figure("own_data", figure)
    return {}


_PARTS = {
    part.__name__[1:]: part
    for part in (_w2s, _widefield, _one_frame, _careamics, _slices, _flash, _figure)
}
_CHOSEN = flags.DEFINE_multi_enum("trial", None, list(_PARTS), "Only these. Others are kept.")


def main() -> None:
    for name in _CHOSEN.value or _PARTS:
        if result := _PARTS[name]():
            harness.write_result("own_data", harness.read_result("own_data") | {name: result})


if __name__ == "__main__":
    harness.run(main)
