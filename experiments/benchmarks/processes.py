"""Whole processes: peak memory, and a sweep beside single runs."""

import json
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import deepcam_jax
from deepcam_jax.data import datasets
from deepcam_jax.formats.picture import Picture
from deepcam_jax.formats.writing import write_picture
from deepcam_jax.images.resize import resize
from experiments import harness
from experiments.benchmarks import timing


def _held_out(run: Path) -> float:
    return deepcam_jax.load(run).provenance[-1]["held_out_psnr"]


def memory(scratch: Path) -> dict[str, float]:
    """Peak resident GiB."""

    def peak(*words: object) -> float:
        return timing.seconds_and_peak(*words)[1]

    for copy in range(10):
        shutil.copytree(datasets.locate("T91"), scratch / "ten" / str(copy))
    photograph = harness.test_images("Set14")["monarch"].astype(np.float32)
    large = resize(photograph, (4000, 6000)).clip(0, 255).astype(np.uint8)
    write_picture(scratch / "large.jpg", Picture.of(large))
    return {
        "paper on T91": peak("train", "--images", "T91", "--out", scratch / "a"),
        "paper on ten copies of T91": peak(
            "train", "--images", scratch / "ten", "--out", scratch / "b"
        ),
        "deep on T91": peak("train", "--images", "T91", "--preset", "deep", "--out", scratch / "c"),
        "doubling a 24-megapixel JPEG": peak("upscale", scratch / "large.jpg", scratch / "out.jpg"),
    }


def sweep(scratch: Path) -> dict[str, Any]:
    """16 members of `quick`. Every contender finds its compiled code in the cache."""
    grid = {"cad_mu": (10, 30, 100, 300), "cad_nu": (3, 10, 30, 100)}
    settings = [{"cad_mu": mu, "cad_nu": nu} for mu in grid["cad_mu"] for nu in grid["cad_nu"]]
    axes = [f"--grid={key}={json.dumps(values)[1:-1]}" for key, values in grid.items()]
    first, swept = (
        timing.learn_from_t91("sweep", scratch / name, "--preset=quick", *axes)
        for name in ("first", "sweep")
    )
    timing.learn_from_t91("train", scratch / "warm-up", "--preset=quick")
    singles, gaps = [], []
    for index, one in enumerate(settings):
        changes = [f"--set={key}={value}" for key, value in one.items()]
        alone = scratch / str(index)
        member = scratch / "sweep" / ",".join(f"{key}={float(value)}" for key, value in one.items())
        singles.append(timing.learn_from_t91("train", alone, "--preset=quick", *changes))
        gaps.append(abs(_held_out(alone) - _held_out(member)))
    deepcam_jax.learn("T91", "quick")
    loop = timing.seconds(
        lambda: [deepcam_jax.learn("T91", deepcam_jax.preset("quick", **s)) for s in settings]
    )
    return {
        "first": first,
        "sweep": swept,
        "commands": sum(singles),
        "loop": loop,
        "largest_gap": max(gaps),
    }


def in_scratch(part: Any) -> Any:
    with tempfile.TemporaryDirectory() as scratch:
        return part(Path(scratch))
