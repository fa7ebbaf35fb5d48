"""Measures speed and memory beside the peers. Needs the `benchmark` extra, and a quiet machine."""

import functools
import json
from collections.abc import Callable
from typing import Any

import jax
from absl import flags, logging

from deepcam_jax._parallel import serial_blas
from experiments import harness
from experiments.benchmarks import (
    device_work,
    network,
    processes,
    shapes,
    solver,
    timing,
    upscaling,
)

_IN_PROCESS: dict[str, Callable[[], Any]] = {
    "machine": timing.machine,
    "upscaling": upscaling.upscaling,
    "denoising": upscaling.denoising,
    "scaling": upscaling.scaling,
    "training_step": network.training_step,
    "convgoal": solver.convgoal,
    "log_determinant": solver.log_determinant,
    "transfers": device_work.transfers,
    "overlap": device_work.overlap,
}
_PARTS = _IN_PROCESS | {
    part.__name__: functools.partial(processes.in_scratch, part)
    for part in (
        upscaling.small_picture,
        shapes.shapes,
        processes.memory,
        processes.sweep,
    )
}
_CHOSEN = flags.DEFINE_multi_enum(
    "part", None, list(_PARTS), "Measure only these. Others are kept."
)


def main() -> None:
    jax.config.update("jax_enable_compilation_cache", False)  # so that first calls show compilation
    results = harness.read_result("benchmark")
    for name in _CHOSEN.value or (_IN_PROCESS if harness.SMOKE.value else _PARTS):
        with serial_blas():
            results[name] = _PARTS[name]()
        logging.info("%s: %s", name, json.dumps(harness.rounded(results[name])))
        harness.write_result("benchmark", results)


if __name__ == "__main__":
    harness.run(main)
