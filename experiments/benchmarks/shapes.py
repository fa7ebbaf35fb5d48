"""`restore` on data of many shapes, and the start of a command."""

import functools
import sys
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

import deepcam_jax
from experiments.benchmarks import timing

_ARRAYS = {
    "a stack of 512x512": ((32, 512, 512), "ZYX"),
    "a movie of 64x64": ((500, 64, 64), "TYX"),
    "10,000 frames of 10x10": ((10_000, 10, 10), "TYX"),
    "a kymograph of 20,000x60": ((20_000, 60), "YX"),
    "40 channels of 256x256": ((40, 256, 256), "CYX"),
}
_FILES = 200


def _counts(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).poisson(300, shape).astype(np.uint16)


def shapes(scratch: Path) -> dict[str, Any]:
    """Arrays are timed in Python after a first call, and files as a whole command."""
    rate, found = timing.machine()["gflops"] / 2 * 1e9, {}

    def record(name: str, seconds: float, pixels: int) -> None:
        speeds = {"megapixels a second": pixels / seconds / 1e6}
        found[name] = {
            "seconds": seconds,
            **speeds,
            "multiply-adds": round(rate * seconds / pixels),
        }

    for name, (shape, axes) in _ARRAYS.items():
        pixels = _counts(*shape)
        deepcam_jax.restore(pixels[: len(pixels) // 4], axes=axes)
        record(name, timing.seconds(lambda: deepcam_jax.restore(pixels, axes=axes)), pixels.size)  # noqa: B023
    run = functools.partial(timing.run_process, env=timing.with_cache(scratch / "compiled"))
    (folder := scratch / "in").mkdir()
    for index, frame in enumerate(_counts(_FILES, 256, 256)):
        tifffile.imwrite(folder / f"{index}.tif", frame)
    run([*timing.DEEPCAM, "restore", folder / "0.tif", scratch / "first.tif"])
    seconds, _ = run([*timing.DEEPCAM, "restore", folder, scratch / "out"])
    record(f"a folder of {_FILES} files of 256x256", seconds, _FILES * 256**2)
    tifffile.imwrite(lone := scratch / "frame.tif", _counts(512, 512))
    commands = {
        "one file of 512x512": [*timing.DEEPCAM, "restore", lone, scratch / "o.tif", "--overwrite"],
        "starting JAX, and no more": [sys.executable, "-c", "import jax; jax.devices()"],
    }
    times = timing.race({key: functools.partial(run, words) for key, words in commands.items()})
    return found | {name: {"seconds": one["seconds"]} for name, one in times.items()}
