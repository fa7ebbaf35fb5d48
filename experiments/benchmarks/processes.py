"""Whole processes: learning beside PyTorch, peak memory, and a sweep beside single runs."""

import functools
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import harness
import numpy as np

import deepcam_jax
from benchmarks import timing
from deepcam_jax.formats.picture import Picture
from deepcam_jax.formats.writing import write_picture
from deepcam_jax.images.resize import resize
from deepcam_jax.plots import style
from deepcam_jax.samples import datasets

_TORCH = (sys.executable, Path(__file__).with_name("torch_peer.py"), "T91")
# A child inherits its parent's peak, so the peak is taken by a small process in between.
_PEAK = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=2); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20)"
)


def _held_out(run: Path) -> float:
    return deepcam_jax.load(run).provenance[-1]["held_out_psnr"]


def _learn(
    run: Path, *words: object, pin: Sequence[object] = (), **options: Any
) -> tuple[float, float]:
    """The seconds and the held-out PSNR of a `deepcam` command."""
    command = [*pin, *timing.DEEPCAM, *words, "--images", "T91", "--out", run]
    return timing.run_process(command, **options)[0], _held_out(run)


def _torch(budget: float, pin: Sequence[object] = ()) -> tuple[float, float]:
    """PyTorch is charged for its training loop alone, and not for starting up."""
    return budget, float(timing.run_process([*pin, *_TORCH, budget])[1])


def learning(scratch: Path) -> dict[str, Any]:
    """`paper` with an empty and a filled compilation cache; PyTorch until it scores as well."""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(scratch / "compiled")}
    (cold, psnr), (warm, _) = (_learn(scratch / name, "train", env=environment) for name in "ab")
    ladder = [_torch(round(warm))]
    while ladder[-1][1] < psnr and ladder[-1][0] < 600:
        ladder.append(_torch(2 * ladder[-1][0]))
    budgets, scores = np.array(ladder[-2:]).T
    matched = float(np.exp(np.interp(psnr, scores, np.log(budgets))))
    return {"cold": cold, "warm": warm, "psnr": psnr, "torch": ladder, "torch_seconds": matched}


def curves(scratch: Path) -> dict[str, Any]:
    """Held-out PSNR against time. Ours and PyTorch run at once, on a core each."""

    def ours() -> dict[str, list[tuple[float, float]]]:
        learn = functools.partial(_learn, pin=("taskset", "-c", 0))
        short = ("--set", "fit_steps=300", "synthesis_samples=300000")
        points = {
            "paper": [learn(scratch / "paper", "train")],
            "greedy": [
                learn(scratch / "short", "train", "--preset", "greedy", *short),
                learn(scratch / "greedy", "train", "--preset", "greedy"),
            ],
            "greedy, then fine-tuning": [],
        }
        for start, (spent, _), steps in zip(
            ("short", "greedy"), points["greedy"], (2_500, 17_000), strict=True
        ):
            words = ("finetune", "--model", scratch / start, "--set", f"steps={steps}")
            seconds, psnr = learn(scratch / f"{start}-tuned", *words)
            points["greedy, then fine-tuning"].append((spent + seconds, psnr))
        return points

    with ThreadPoolExecutor() as threads:
        longest = threads.submit(_torch, 600, ("taskset", "-c", 1))
        points = ours()
        shorter = [_torch(budget, ("taskset", "-c", 0)) for budget in (30, 120)]
        points["PyTorch, from a random start"] = [*shorter, longest.result()]
    figure, ((axes,),) = style.grid(1, 1, width=6.5, height=4)
    for name, line in points.items():
        axes.semilogx(*zip(*line, strict=True), "o-", label=name)
    axes.set(xlabel="training time on one core (seconds)", ylabel="held-out PSNR (dB)")
    axes.set_xticks([30, 60, 120, 300, 600], ["30", "60", "120", "300", "600"])
    axes.minorticks_off()
    axes.legend()
    harness.write_figure("training_curves", figure)
    return points


def memory(scratch: Path) -> dict[str, float]:
    """Peak resident GiB."""

    def peak(*words: object) -> float:
        return float(timing.run_process([sys.executable, "-c", _PEAK, *timing.DEEPCAM, *words])[1])

    for copy in range(10):
        shutil.copytree(datasets.locate("T91"), scratch / "ten" / str(copy))
    photograph = harness.test_images("Set14")["monarch"].astype(np.float32)
    large = resize(photograph, (4000, 6000)).clip(0, 255).astype(np.uint8)
    write_picture(scratch / "large.jpg", Picture(large))
    return {
        "paper on T91": peak("train", "--images", "T91", "--out", scratch / "a"),
        "paper on ten copies of T91": peak(
            "train", "--images", scratch / "ten", "--out", scratch / "b"
        ),
        "doubling a 24-megapixel JPEG": peak("upscale", scratch / "large.jpg", scratch / "out.jpg"),
    }


def sweep(scratch: Path) -> dict[str, Any]:
    """16 members of `quick`. Every contender finds its compiled code in the cache."""
    grid = {"cad_mu": (10, 30, 100, 300), "cad_nu": (3, 10, 30, 100)}
    settings = [{"cad_mu": mu, "cad_nu": nu} for mu in grid["cad_mu"] for nu in grid["cad_nu"]]
    axes = [f"--grid={key}={json.dumps(values)[1:-1]}" for key, values in grid.items()]
    command = [*timing.DEEPCAM, "sweep", "--images", "T91", "--preset", "quick", *axes, "--out"]
    first, swept = (
        timing.run_process([*command, scratch / name])[0] for name in ("first", "sweep")
    )
    _learn(scratch / "warm-up", "train", "--preset", "quick")
    singles, gaps = [], []
    for index, one in enumerate(settings):
        changes = [f"--set={key}={value}" for key, value in one.items()]
        seconds, psnr = _learn(scratch / str(index), "train", "--preset", "quick", *changes)
        member = scratch / "sweep" / ",".join(f"{key}={float(value)}" for key, value in one.items())
        singles.append(seconds)
        gaps.append(abs(psnr - _held_out(member)))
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
