"""Scores the shipped models. With --remake, it first learns them again."""

from typing import Any

import harness
from absl import flags

import deepcam_jax
from deepcam_jax import Model
from deepcam_jax._files import write_json
from deepcam_jax.evaluation import low_resolution
from deepcam_jax.images.degradations import jpeg_round_trip
from deepcam_jax.model.shipped import PRETRAINED, shipped_names

_REMAKE = flags.DEFINE_bool("remake", False, "Learn the models, and replace the shipped files.")
_JPEG_QUALITIES = (50, 75, 90, 98)


def _remade() -> dict[str, Model]:
    models = {
        name: harness.finetuned(name, None, name) for name in ("best-x2", "best-x3", "best-x4")
    }
    return models | {
        "photo-x2": harness.finetuned("photo-x2", models["best-x2"], "photo"),
        "denoise": harness.finetuned("denoise", None, "denoise", "Train400"),
        "paper-x2": harness.system("deepcam"),
        "paper-bp-x2": harness.system("deepcam-bp"),
        "greedy-x2": harness.learned("greedy-seed0", "greedy"),
    }


def _on_jpeg(quality: int) -> dict[str, float]:
    inputs = {
        name: jpeg_round_trip(low_resolution(truth, 2, "rgb8").squeeze(), quality)
        for name, truth in harness.test_images("Set14").items()
    }
    names = ("bicubic", "best-x2", "photo-x2")
    return {name: harness.psnrs(name, "Set14", "rgb8", inputs=inputs)["mean"] for name in names}


def main() -> None:
    folder = harness.cache() / "pretrained" if harness.SMOKE.value else PRETRAINED
    for name, model in (_remade() if _REMAKE.value else {}).items():
        deepcam_jax.save(model, folder / f"{name}.safetensors")
    scores: dict[str, dict[str, Any]] = {}
    enlargers = [name for name in shipped_names() if name != "denoise"]
    for name in ["best-x2"] if harness.SMOKE.value else enlargers:
        scores[name] = {
            protocol: harness.means(name, protocol) for protocol in ("standard", "paper")
        }
        scores[name]["ensemble"] = harness.means(name, "standard", ensemble=True)
    denoised = harness.psnrs("denoise", "Set12", "standard", noise=25)["mean"]
    scores["denoise"] = {"standard": {"Set12, noise 25": denoised}}
    write_json(folder / "scores.json", harness.rounded(scores))
    harness.write_result("jpeg", {str(quality): _on_jpeg(quality) for quality in _JPEG_QUALITIES})


if __name__ == "__main__":
    harness.run(main)
