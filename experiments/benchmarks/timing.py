"""Times contenders in turn, so that a slow spell of the machine falls on all of them."""

import os
import platform
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from deepcam_jax._parallel import core_count
from experiments import harness

DEEPCAM = (sys.executable, "-m", "deepcam_jax")
# A child inherits its parent's peak, so the peak is taken by a small process in between.
_PEAK = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=2); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20)"
)
Contenders = Mapping[str, Callable[[], Any]]


def seconds(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def race(
    contenders: Contenders, check: Callable[[Any, Any], object] | None = None, repeats: int = 7
) -> dict[str, dict[str, float]]:
    """The first call, which compiles, and the median. `check` gets each result, and the first."""
    firsts, results = {}, []
    for name, function in contenders.items():
        start = time.perf_counter()
        results.append(jax.block_until_ready(function()))
        firsts[name] = time.perf_counter() - start
        if check:
            check(results[-1], results[0])
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(1 if harness.SMOKE.value else repeats):
        for name, function in contenders.items():
            time.sleep(0.1)  # until the last contender's threads stop spinning
            times[name].append(seconds(function))
    return {
        name: {"first": firsts[name], "seconds": statistics.median(times[name])} for name in times
    }


def with_cache(folder: Path) -> dict[str, str]:
    """The environment of a process that keeps its compiled code in `folder`."""
    return os.environ | {"JAX_COMPILATION_CACHE_DIR": str(folder)}


def run_process(words: Sequence[object], **options: Any) -> tuple[float, str]:
    """The wall time of a whole process, and what it printed."""
    start = time.perf_counter()
    done = subprocess.run(
        list(map(str, words)), capture_output=True, text=True, timeout=3600, **options
    )
    if done.returncode:
        raise RuntimeError(f"{words} failed:\n{done.stderr}")
    return time.perf_counter() - start, done.stdout


def seconds_and_peak(*words: object) -> tuple[float, float]:
    """The wall time of a `deepcam` command, and its peak resident GiB."""
    taken, printed = run_process([sys.executable, "-c", _PEAK, *DEEPCAM, *words])
    return taken, float(printed)


def learn_from_t91(command: str, out: Path, *words: object, **options: Any) -> float:
    """The wall time of `deepcam train`, `finetune` or `sweep`."""
    return run_process([*DEEPCAM, command, "--images=T91", f"--out={out}", *words], **options)[0]


def machine() -> dict[str, Any]:
    """The hardware, and the limit: its best rate on a large float32 matrix product."""
    import torch

    side = 256 if harness.SMOKE.value else 2048
    matrix = np.random.default_rng(0).normal(size=(side, side)).astype(np.float32)
    on_device, tensor, square = (
        jax.device_put(matrix),
        torch.from_numpy(matrix),
        jax.jit(lambda x: x @ x),
    )
    times = race({"jax": lambda: square(on_device), "torch": lambda: tensor @ tensor})
    about = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    return {
        "processor": [*re.findall(r"model name\s*: (.*)", about), platform.processor()][0],
        "cores": core_count(),
        "versions": {"jax": jax.__version__, "torch": str(torch.__version__)},
        "gflops": max(2 * side**3 / one["seconds"] / 1e9 for one in times.values()),
    }
