"""Scores the shipped models. With --remake, it first learns those that have no other script."""

import dataclasses
import json
from typing import Any

from absl import flags

import deepcam_jax
from deepcam_jax import Model
from deepcam_jax._files import write_json
from deepcam_jax.data import datasets
from deepcam_jax.inference import choice
from deepcam_jax.model.local import Neighbours, local_steps
from deepcam_jax.model.preprocessing import channel_steps
from deepcam_jax.model.shipped import PRETRAINED, shipped_names
from experiments import harness

_DENOISERS = ("denoise", "microscope")
_ONLY = flags.DEFINE_multi_string("score", None, "Score only these. Others are kept.")
_REMAKE = flags.DEFINE_bool("remake", False, "Learn the models, and replace the shipped files.")


def _train400() -> list[Any]:
    return [one for _, one in datasets.named_sources(harness.images("Train400"))]


def _last_stage(name: str, start: Model, **keys: Any) -> Model:
    images = harness.photographs(8) + _train400()
    keys |= {"learning_rate": 1.2e-3, "pool_pixels": 280_000_000}
    return harness.finetuned(f"{name}-last", start, "best-longer", images, **keys)


def _microscope() -> Model:
    model = harness.finetuned(
        "microscope", None, "microscope", _train400() * 2 + harness.photographs(1)
    )
    steps = channel_steps(1, 1, 1) + local_steps(Neighbours(model.context))  # a stricter tolerance
    return dataclasses.replace(model, steps=steps)


def _remade() -> dict[str, Model]:
    models = {
        name: harness.finetuned(name, None, name) for name in ("best-x2", "best-x3", "best-x4")
    }
    more_images = harness.photographs(6)
    longer = harness.finetuned("best-x2-longer", models["best-x2"], "best-longer", more_images)
    return {
        # Its start has learned from the held-out images, and so would seem the best.
        "best-x2": _last_stage("best-x2", longer, steps=130_000, keep_best=False),
        "best-x3": _last_stage("best-x3", models["best-x3"], steps=50_000),
        "best-x4": _last_stage("best-x4", models["best-x4"], steps=50_000),
        "photo-x2": harness.finetuned("photo-x2", models["best-x2"], "photo"),
        "denoise": harness.finetuned("denoise", None, "denoise", "Train400"),
        "microscope": _microscope(),
        "paper-x2": harness.system("deepcam"),
        "paper-bp-x2": harness.system("deepcam-bp"),
        "greedy-x2": harness.learned("greedy-seed0", "greedy"),
    }


def main() -> None:
    folder = harness.pretrained_folder()
    for name, model in (_remade() if _REMAKE.value else {}).items():
        deepcam_jax.save(model, folder / f"{name}.safetensors")
    names = _ONLY.value or shipped_names()
    scores = json.loads((PRETRAINED / "scores.json").read_bytes()) if _ONLY.value else {}
    enlargers = [name for name in names if name not in _DENOISERS]
    for name in ["best-x2"] if harness.SMOKE.value else enlargers:
        scores[name] = {"standard": harness.means(name, "standard")}
        if not choice.reason_for(name):
            scores[name]["paper"] = harness.means(name, "paper")
            scores[name]["ensemble"] = harness.means(name, "standard", ensemble=True)
    for name in filter(names.__contains__, _DENOISERS):
        denoised = harness.psnrs(name, "Set12", "standard", noise=25)["mean"]
        scores[name] = {"standard": {"Set12, noise 25": denoised}}
    write_json(folder / "scores.json", harness.rounded(scores))


if __name__ == "__main__":
    harness.run(main)
