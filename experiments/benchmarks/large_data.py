"""Stacks of 2048x2048 from disk to disk, beside the same work in memory, and on Dask workers."""

import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import distributed
import numpy as np
import scipy.ndimage
import tifffile
import zarr
from absl import flags

import deepcam_jax
from experiments import harness
from experiments.benchmarks import timing

_SLICES = flags.DEFINE_integer("slices", 100, "Of the long stack. The short one has a tenth.")
_SIDE = 2048
_CHUNKS = 32, 256, 256
_WORK = {"restore": "microscope", "upscale": "best-x2"}


def _planes(count: int, is_noisy: bool) -> Iterator[np.ndarray]:
    """Cells that drift across the field, with shot noise and a camera's offset."""
    field = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(_SIDE,) * 2), 4)
    photons = 3 + 200 * field.clip(0) / field.max()
    for index in range(count):
        light, rng = np.roll(photons, index, axis=0), np.random.default_rng(index)
        counts = 4 * rng.poisson(light) + rng.normal(0, 3, light.shape) if is_noisy else 4 * light
        yield (100 + counts).astype(np.uint16)


def _tiff(path: Path, count: int, is_noisy: bool = True) -> Path:
    shape, said = (count, _SIDE, _SIDE), {"axes": "ZYX"}
    tifffile.imwrite(
        path, _planes(count, is_noisy), shape=shape, dtype="u2", metadata=said, bigtiff=True
    )
    return path


def _store(tiff: Path, count: int) -> Path:
    """The first slices of a TIFF, in chunks that are deep, as those of light sheets are."""
    axes = [{"name": name, "type": "space"} for name in "zyx"]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1, 1, 1]}]}
    said: Any = {"multiscales": [{"version": "0.4", "axes": axes, "datasets": [level]}]}
    root = zarr.open_group(
        path := tiff.with_name(f"{count}.ome.zarr"), zarr_format=2, attributes=said
    )
    array = root.create_array("0", shape=(count, _SIDE, _SIDE), chunks=_CHUNKS, dtype="u2")
    for start in range(0, count, _CHUNKS[0]):
        array[start : start + _CHUNKS[0]] = tifffile.memmap(tiff, mode="r")[:count][start:][
            : _CHUNKS[0]
        ]
    return path


@contextlib.contextmanager
def _cluster(workers: int) -> Iterator[str]:
    """Its address. The workers share out the cores."""
    with distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster:
        words = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        words += ["--nthreads=1", "--no-nanny", "--no-dashboard"]
        started = [
            subprocess.Popen(
                ["taskset", "-c", ",".join(map(str, cores)), *words], stderr=subprocess.DEVNULL
            )
            for cores in np.array_split(sorted(os.sched_getaffinity(0)), workers)
        ]
        try:
            cluster.wait_for_workers(workers, timeout=60)
            yield cluster.scheduler_address
        finally:
            for process in started:
                process.kill()


def _rate(slices: int, seconds: float) -> dict[str, float]:
    return {"slices": slices, "seconds": seconds, "rate": slices * _SIDE**2 / 1e6 / seconds}


def _restoring(
    command: str, sources: dict[str, tuple[Path, int]], few: np.ndarray
) -> dict[str, Any]:
    def run(source: Path, slices: int, *flags: str) -> dict[str, float]:
        target = source.with_name(f"out{source.suffix}")
        seconds, peak = timing.seconds_and_peak(
            command, source, target, f"--model={_WORK[command]}", *flags
        )
        shutil.rmtree(target) if target.is_dir() else target.unlink()
        return _rate(slices, seconds) | ({} if flags else {"peak": peak})

    def in_memory() -> np.ndarray:
        return getattr(deepcam_jax, command)(few, _WORK[command], axes="ZYX")

    found = {"in memory": _rate(len(few), timing.race({"": in_memory}, repeats=1)[""]["seconds"])}
    found |= {name: run(*sources[name]) for name in ("TIFF", "OME-Zarr")}
    if command != "restore":
        return found
    found |= {name: run(*sources[name]) for name in ("TIFF, short", "OME-Zarr, short")}
    for name, count in (("one worker", 1), ("two workers", 2)):
        with _cluster(count) as address:
            found[name] = run(*sources["for workers"], f"--scheduler={address}")
    return found


def _learning(noisy: Path, clean: Path) -> dict[str, Any]:
    def run(name: str, *flags: object) -> dict[str, float]:
        found = timing.seconds_and_peak(
            "train", "--inputs", noisy, "--out", noisy.with_name(name), *flags
        )
        return dict(zip(("seconds", "peak"), found, strict=True))

    return {"from noisy data alone": run("alone"), "from pairs": run("pairs", "--images", clean)}


def main() -> None:
    long, short, some = _SLICES.value, _SLICES.value // 10, _SLICES.value // 2
    with tempfile.TemporaryDirectory() as folder:
        noisy, few = _tiff(Path(folder, "long.tif"), long), _tiff(Path(folder, "short.tif"), short)
        sources = {"TIFF, short": (few, short), "TIFF": (noisy, long)}
        sources |= {
            "OME-Zarr, short": (_store(noisy, short), short),
            "OME-Zarr": (_store(noisy, long), long),
        }
        sources["for workers"] = _store(noisy, some), some
        restoring = {name: _restoring(name, sources, tifffile.imread(few)) for name in _WORK}
        learning = _learning(noisy, _tiff(Path(folder, "clean.tif"), long, is_noisy=False))
    harness.write_result("large_data", {"restoring": restoring, "learning": learning})


if __name__ == "__main__":
    harness.run(main)
