"""Denoising and learning from pairs, beside BM3D and `best-x2`. Needs the `benchmark` extra."""

import functools
import json
import shutil
import statistics
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.signal
from absl import flags

import deepcam_jax
from deepcam_jax._files import write_json
from deepcam_jax.data import planes
from deepcam_jax.formats.reading import as_picture
from deepcam_jax.formats.writing import write_picture
from deepcam_jax.images import color, metrics
from deepcam_jax.images.resize import crop_to_multiple, enlarge, shrink
from experiments import harness
from experiments.benchmarks import timing

# Every fourth scene by name, fixed before anything was scored. Recipes were chosen on the others.
_TEST_SCENES = ("classroom", "photo", "printer", "waterhouse")
_BM3D_SIGMA = 15  # for PolyU: the best of 15, 22 and 30 on other scenes
_WHITE, _BLACK_LEVEL, _GAIN = 4095, 100, 0.6

Images = Mapping[str, np.ndarray]


def _bm3d(noisy: np.ndarray, sigma: float) -> np.ndarray:
    if harness.SMOKE.value:  # the package is not among the tests' needs
        return noisy
    import bm3d

    return (bm3d.bm3d_rgb if noisy.ndim == 3 else bm3d.bm3d)(color.to_float(noisy), sigma / 255)


def psnr(truth: np.ndarray, estimate: np.ndarray) -> float:
    """On every channel, with the estimate rounded to 8 bits."""
    rounded = color.from_float(color.to_float(estimate, np.float64), np.uint8)
    return metrics.psnr(color.to_float(truth, np.float64), color.to_float(rounded, np.float64))


def _mean_psnr(truths: Images, inputs: Images, method: Callable[[np.ndarray], np.ndarray]) -> float:
    return statistics.mean(psnr(truths[name], method(inputs[name])) for name in truths)


def _bm3d_psnr(tag: str, truths: Images, inputs: Images, sigma: float) -> float:
    """Each picture takes up to a minute, so its score is kept."""
    path = harness.cache() / "bm3d" / f"{tag}-{sigma}.json"
    scores = json.loads(path.read_bytes()) if path.exists() else {}
    for name in sorted(truths.keys() - scores.keys()):
        scores[name] = psnr(truths[name], _bm3d(inputs[name], sigma))
        write_json(path, scores)
    return statistics.mean(scores[name] for name in truths)


def _seconds() -> dict[str, float]:
    """For Set12's last picture. Ours is compiled first."""
    *_, picture = _with_noise(harness.test_images("Set12"), 25).values()
    ours = timing.race({"deepcam": lambda: deepcam_jax.restore(picture, "denoise")})["deepcam"]
    return {"deepcam": ours["seconds"], "bm3d": timing.seconds(lambda: _bm3d(picture, 25))}


def _with_noise(truths: Images, sigma: float) -> Images:
    rng = np.random.default_rng(0)
    return {
        name: color.to_float(x) + rng.standard_normal(x.shape, np.float32) * np.float32(sigma / 255)
        for name, x in truths.items()
    }


def _set12() -> dict[str, Any]:
    """Noise is neither clipped nor rounded. BM3D is told its strength, and `denoise` is not."""
    truths, model = harness.test_images("Set12"), deepcam_jax.load("denoise")
    restore = functools.partial(deepcam_jax.restore, model=model)
    result: dict[str, Any] = {}
    for sigma in (15, 25, 50):
        noisy = _with_noise(truths, sigma)
        result[str(sigma)] = {
            "input": _mean_psnr(truths, noisy, np.asarray),
            "deepcam": _mean_psnr(truths, noisy, restore),
            "bm3d": _bm3d_psnr("Set12", truths, noisy, sigma),
        }
    clean = {name: color.to_float(x) for name, x in truths.items()}
    changes = [metrics.psnr(x, restore(x)) for x in clean.values()]
    result["clean"] = {"median": statistics.median(changes), "least": min(changes)}
    return result


def learned_from(
    name: str, truths: Images | None, inputs: Images, axes: str | None = None, **keys: Any
) -> tuple[deepcam_jax.Model, float]:
    """The one command that a user would run, and its wall time."""
    folder = harness.cache() / "pairs" / name
    if not (folder / "seconds.json").exists():
        shutil.rmtree(folder, ignore_errors=True)
        given = {"inputs": inputs} | ({"images": truths} if truths else {})
        for kind, images in given.items():
            for key, pixels in images.items():
                path = folder / kind / f"{key}.{'tif' if axes else 'png'}"
                write_picture(path, as_picture(pixels, axes))
        paths: dict[str, Any] = {kind: folder / kind for kind in given} | {"out": folder / "run"}
        if harness.SMOKE.value:
            small = deepcam_jax.preset("restore", steps=2, widths=16, optimizer="adam", **keys)
            seconds = timing.seconds(lambda: deepcam_jax.learn(recipe=small, **paths))
        else:
            words = [f"--{flag}={path}" for flag, path in paths.items()]
            words += [f"--set={key}={value}" for key, value in keys.items()]
            seconds, _ = timing.run_process([*timing.DEEPCAM, "train", *words])
        write_json(folder / "seconds.json", seconds)
    return deepcam_jax.load(folder / "run"), json.loads((folder / "seconds.json").read_bytes())


def polyu_pairs(is_test: bool | None = None) -> tuple[Images, Images]:
    if harness.SMOKE.value:
        truths = harness.test_images("PolyU")
        return truths, {k: color.from_float(x, np.uint8) for k, x in _with_noise(truths, 5).items()}
    clean, noisy = (
        {
            name.rpartition("_")[0]: pixels
            for name, pixels in planes.load_pixels(Path("PolyU", kind))
            if is_test in (None, name.split("_")[4] in _TEST_SCENES)
        }
        for kind in ("clean", "noisy")
    )
    return clean, noisy


def _polyu() -> dict[str, Any]:
    truths, noisy = polyu_pairs(is_test=True)
    model, seconds = learned_from("PolyU", *polyu_pairs(is_test=False))
    restore = functools.partial(deepcam_jax.restore, model=model)
    return {
        "pictures": len(truths),
        "input": _mean_psnr(truths, noisy, np.asarray),
        "deepcam": _mean_psnr(truths, noisy, restore),
        "learning_seconds": seconds,
        "seconds": timing.race({"": lambda: restore(next(iter(noisy.values())))})[""]["seconds"],
    }


def _polyu_default() -> float:
    return _mean_psnr(*polyu_pairs(is_test=True), deepcam_jax.restore)


def _polyu_bm3d() -> dict[str, float]:
    truths, noisy = polyu_pairs(is_test=True)
    seconds = timing.seconds(lambda: _bm3d(next(iter(noisy.values())), _BM3D_SIGMA))
    return {"psnr": _bm3d_psnr("PolyU", truths, noisy, _BM3D_SIGMA), "seconds": seconds}


def _photographed(name: str) -> tuple[Images, Images]:
    """True 12-bit luma, and what a camera with half the pixels and an astigmatic lens records.

    The blur has deviations of 1.8 and 0.6 true pixels, at 30 degrees. There is a black level, a
    lower gain, shot noise at one electron a count, and a read noise of 8 counts.
    """
    down, across = np.mgrid[-7:8, -7:8]
    turn, rng = np.radians(30), np.random.default_rng(0)
    along, athwart = (
        across * np.cos(turn) + down * np.sin(turn),
        down * np.cos(turn) - across * np.sin(turn),
    )
    blur = np.exp(-0.5 * ((along / 1.8) ** 2 + (athwart / 0.6) ** 2))
    truths, inputs = {}, {}
    for key, pixels in harness.test_images(name).items():
        scene = _WHITE * crop_to_multiple(color.luma(color.to_float(pixels, np.float64)), 2)
        blurred = scipy.signal.fftconvolve(
            np.pad(scene, 7, "symmetric"), blur / blur.sum(), "valid"
        )
        counts = rng.poisson(_GAIN * shrink(blurred, 2, "box").clip(0))
        recorded = counts + rng.normal(_BLACK_LEVEL, 8, counts.shape)
        truths[key], inputs[key] = (
            x.round().clip(0, _WHITE).astype("u2") for x in (scene, recorded)
        )
    return truths, inputs


def _camera() -> dict[str, Any]:
    """The peers are given the camera's true gain and black level."""
    model, seconds = learned_from("camera", *_photographed("T91"))
    truths, inputs = _photographed("CID22/validation")

    def score(method: Callable[[np.ndarray], np.ndarray]) -> float:
        return statistics.mean(metrics.psnr(truths[k] / _WHITE, method(inputs[k])) for k in truths)

    def unit(recorded: np.ndarray) -> np.ndarray:
        return (recorded.astype(np.float32) - _BLACK_LEVEL) / _GAIN / _WHITE

    return {
        "bicubic": score(lambda x: enlarge(unit(x), 2)),
        "best-x2": score(lambda x: deepcam_jax.upscale(unit(x), "best-x2")),
        "deepcam": score(lambda x: deepcam_jax.restore(x, model) / _WHITE),
        "learning_seconds": seconds,
    }


def _ranges() -> dict[str, float]:
    """`quick` on T91, and its PSNR on Set5, with both stored in each of three ways."""
    ways = {
        "floats to 1": (1, np.float32),
        "uint16 to 600": (600, np.uint16),
        "floats to 10,000": (10_000, np.float32),
    }
    result = {}
    for way, (white, dtype) in ways.items():
        training, test = (
            [
                (color.luma(color.to_float(x)) * white + 0.5 * (dtype == np.uint16)).astype(dtype)
                for x in harness.test_images(name).values()
            ]
            for name in ("T91", "Set5")
        )
        model = deepcam_jax.learn(training, harness.recipe("quick"))
        result[way] = deepcam_jax.evaluate(model, test, value_range=(0, white))["mean"]["psnr"]
    return result


_PARTS = {
    part.__name__[1:]: part
    for part in (_set12, _seconds, _polyu, _polyu_default, _polyu_bm3d, _camera, _ranges)
}
_CHOSEN = flags.DEFINE_multi_enum("task", None, list(_PARTS), "Only these. Others are kept.")


def main() -> None:
    path = harness.results_folder() / "restoration.json"
    for name in _CHOSEN.value or _PARTS:
        result = _PARTS[name]()
        earlier = json.loads(path.read_bytes()) if path.exists() else {}
        harness.write_result("restoration", earlier | {name: result})


if __name__ == "__main__":
    harness.run(main)
