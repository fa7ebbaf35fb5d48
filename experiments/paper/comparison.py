"""The paper's tables of parameters and of PSNR on Set5 and Set14, with the time that each takes."""

import time
from typing import Any

import deepcam_jax
from deepcam_jax.evaluation.scores import low_resolution
from experiments import harness
from experiments.paper.depth_table import depth_scores

SYSTEMS = (
    *("bicubic", "sc", "anr", "a+", "srcnn", "deepam"),
    *("cnn-bp80", "cnn-bp40", "deepcam", "deepcam-bp"),
)
_COUNTED = ("sc", "anr", "a+", "srcnn", "deepam", "deepcam")


def _seconds(name: str, system: Any) -> dict[str, float | None]:
    """Processor time to learn it, and wall time to upscale all of Set14 once it is compiled."""
    inputs = [low_resolution(image, 2, "paper") for image in harness.test_images("Set14").values()]
    start = time.perf_counter()
    for luma in inputs:
        deepcam_jax.upscale(luma, system)
    upscaling, run = time.perf_counter() - start, {"deepcam": "paper-seed0"}.get(name, name)
    return {
        "learn": None if name == "bicubic" else harness.learning_seconds(run),
        "upscale": upscaling,
    }


def main() -> None:
    systems = {name: harness.system(name) for name in SYSTEMS}
    result: dict[str, Any] = {"source": "PSNR in dB, x2, paper protocol"}
    mean = {}
    for test_set in harness.TEST_SETS:
        scores = {name: harness.psnrs(system, test_set) for name, system in systems.items()}
        by_image = {
            image: {name: scores[name][image] for name in SYSTEMS} for image in scores["sc"]
        }
        mean[test_set] = by_image.pop("mean")
        result[test_set] = by_image
    parameters = {name: systems[name].parameter_count for name in _COUNTED}
    result |= {"mean": mean, "depth_Set5": depth_scores(), "parameters": parameters}
    harness.write_result("comparison", result)
    harness.write_result(
        "comparison_seconds", {name: _seconds(name, systems[name]) for name in SYSTEMS}
    )


if __name__ == "__main__":
    harness.run(main)
