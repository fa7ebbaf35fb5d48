"""What the experiments share: their flags, their cache of trained models, and their outputs."""

import json
import time
from collections.abc import Callable, Mapping
from logging import getLogger
from pathlib import Path
from typing import Any

import numpy as np
from absl import app, flags, logging
from matplotlib.figure import Figure

import deepcam_jax
from deepcam_jax import Model, baselines
from deepcam_jax._files import write_json
from deepcam_jax.commands._cache import cache_compilations
from deepcam_jax.data import datasets, planes
from deepcam_jax.formats.picture import Picture
from deepcam_jax.formats.writing import write_picture
from deepcam_jax.model.file import read_arrays, write_arrays
from deepcam_jax.model.shipped import PRETRAINED
from deepcam_jax.plots.style import save_figure

ROOT = Path(__file__).resolve().parent.parent
TEST_SETS = ("Set5", "Set14")

SMOKE = flags.DEFINE_bool("smoke", False, "Run at a tiny size, on scikit-image's photographs.")
_CACHE = flags.DEFINE_string("cache", str(ROOT / "runs"), "Where trained models are kept.")

_SMOKE_LAYERWISE = {
    "widths": (5, 8),
    "synthesis_size": 3,
    "batches": 1,
    "batch_patches": 1_000,
    "ipad_iterations": 60,
    "cad_iterations": 5,
    "cad_rhos": (1.0,),
    "search_samples": 1,
    "synthesis_samples": 1,
}
_SMOKE_DICTIONARY = {"atoms": 32, "samples": 3_000, "iterations": 2}
_SMOKE_BASELINES: dict[str, dict[str, Any]] = {
    "sc": _SMOKE_DICTIONARY,
    "anr": _SMOKE_DICTIONARY,
    "a+": _SMOKE_DICTIONARY | {"neighbours": 256, "regression_samples": 10_000},
    "srcnn": {"steps": 2},
    "deepam": {"samples": 8000, "atoms": 48, "batches": 1, "batch_patches": 4_000, "iterations": 5},
}


def run(main: Callable[[], None]) -> None:
    def guarded(arguments: list[str]) -> None:
        if arguments[1:]:
            raise app.UsageError(f"unexpected argument {arguments[1]!r}")
        cache_compilations()
        getLogger("jax").setLevel("WARNING")
        try:
            main()
        except deepcam_jax.InputError as error:
            raise SystemExit(str(error)) from None

    app.run(guarded)


def cache() -> Path:
    return Path(_CACHE.value, "smoke") if SMOKE.value else Path(_CACHE.value)


def images(name: str) -> Any:
    """A data set, or in a smoke run some stand-ins for it."""
    if not SMOKE.value:
        return name
    from skimage import data

    if name in ("T91", "Train400"):
        return {
            "astronaut": data.astronaut()[:256, 100:356],
            "camera": data.camera()[50:306, 100:356],
        }
    return {"ppt3": data.page()[:96, :96], "zebra": data.brick()[:96, :96]}


def results_folder() -> Path:
    return cache() / "results" if SMOKE.value else ROOT / "experiments" / "results"


def docs_folder() -> Path:
    return cache() if SMOKE.value else ROOT / "docs"


def pretrained_folder() -> Path:
    return cache() / "pretrained" if SMOKE.value else PRETRAINED


def rounded(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: rounded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [rounded(item) for item in value]
    return float(f"{value:.5g}") if isinstance(value, float | np.floating) else value


def read_result(name: str) -> dict[str, Any]:
    """What an earlier run wrote, if any did."""
    path = results_folder() / f"{name}.json"
    return json.loads(path.read_bytes()) if path.exists() else {}


def write_result(name: str, content: Any) -> None:
    write_json(results_folder() / f"{name}.json", rounded(content))
    print(results_folder() / f"{name}.json")


def write_figure(name: str, figure: Figure | np.ndarray, committed: bool = True) -> None:
    """A figure that shows a test image is not ours to publish, and goes to the cache instead."""
    path = (docs_folder() if committed else cache()) / "figures" / f"{name}.png"
    if isinstance(figure, Figure):
        save_figure(figure, path)
    else:
        write_picture(path, Picture.of(figure))
    print(path)


def _timed[Learned](name: str, learn: Callable[[], Learned]) -> Learned:
    """Adds the processor time of `learn` to the model's account, unless that is closed."""
    path, start = cache() / "seconds" / f"{name}.json", time.process_time()
    account = json.loads(path.read_bytes()) if path.exists() else {"seconds": 0, "closed": False}
    if account["closed"]:
        return learn()
    logging.info("learning %s", name)
    try:
        learned = learn()
        account["closed"] = True
        return learned
    finally:
        write_json(path, account | {"seconds": account["seconds"] + time.process_time() - start})


def learning_seconds(name: str) -> float:
    return json.loads((cache() / "seconds" / f"{name}.json").read_bytes())["seconds"]


def recipe(preset: str, **changes: Any) -> deepcam_jax.Recipe:
    full = deepcam_jax.preset(preset, **changes)
    if not SMOKE.value:
        return full
    if full.starts_at_identity:
        return full.replace(widths=(5, 8), fit_steps=2, fit_pool=8)
    return full.replace(**_SMOKE_LAYERWISE, fit_steps=min(full.fit_steps, 2))


def learned(name: str, preset: str, **changes: Any) -> Model:
    out = cache() / "models" / name
    return _timed(
        name, lambda: deepcam_jax.learn(images("T91"), recipe(preset, **changes), out=out)
    )


def photographs(repeats: int) -> list[Any]:
    """T91 and CID22's training set. T91 is a tenth of the size, so it is there several times."""
    sets = ["T91"] * repeats + ["CID22/training"]
    return [source for name in sets for _, source in datasets.named_sources(images(name))]


def finetuned(
    name: str, start: Model | None, preset: str, data: str | list[Any] = "T91", /, **changes: Any
) -> Model:
    tuning = deepcam_jax.finetune_preset(preset, **changes)
    if SMOKE.value:
        tuning = tuning.replace(
            widths=(5, 8), filter_sizes=3, synthesis_size=3, pooling=(), steps=2
        )
    out = cache() / "models" / name
    sources = images(data) if isinstance(data, str) else data
    return _timed(name, lambda: deepcam_jax.finetune(start, sources, tuning, out=out))


def baseline(name: str) -> baselines.Baseline:
    path = cache() / "models" / f"{name}.safetensors"
    if not path.exists():
        sizes = _SMOKE_BASELINES[name] if SMOKE.value else {}
        system = _timed(name, lambda: baselines.learn(name, images("T91"), **sizes))
        write_arrays(path, dict(system.arrays), {"scale": system.scale})
    arrays, header = read_arrays(path)
    return baselines.Baseline(name, header["scale"], arrays)


def system(name: str) -> Any:
    """A column of the paper's tables, by its key."""
    if name == "bicubic":
        return deepcam_jax.load(name)
    if name in baselines.NAMES:
        return baseline(name)
    if name == "deepcam":
        return learned("paper-seed0", "paper")
    if name == "deepcam-bp":
        return finetuned(name, system("deepcam"), "paper-bp")
    return finetuned(name, None, name)


def psnrs(model: Any, name: str, protocol: str = "paper", **options: Any) -> dict[str, float]:
    """Each image's PSNR under the paper's name for it, and the "mean"."""
    result = deepcam_jax.evaluate(model, images(name), protocol=protocol, **options)
    scores = {key.removesuffix("_GT"): one["psnr"] for key, one in result["images"].items()}
    return scores | {"mean": result["mean"]["psnr"]}


def means(model: Any, protocol: str = "paper", **options: Any) -> dict[str, float]:
    return {name: psnrs(model, name, protocol, **options)["mean"] for name in TEST_SETS}


def test_images(name: str) -> dict[str, np.ndarray]:
    return {key: np.squeeze(pixels) for key, pixels in planes.load_pixels(images(name))}
