"""Score against time for each way to learn a x2 model of under 35,000 parameters from T91.

Each point is a new process on all cores, with an empty compilation cache. Run it on a quiet
machine, with the `benchmark` extra. It takes about 20 minutes on two cores.
"""

import functools
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from absl import flags

import deepcam_jax
from deepcam_jax._files import write_json
from deepcam_jax.data import datasets
from deepcam_jax.plots import style
from deepcam_jax.recipes.settings import as_text
from experiments import harness
from experiments.benchmarks import timing

VALIDATION = "CID22/validation"
_BATCH_TILES = 4  # for end-to-end runs this short, in either library
_Entry = Callable[[Path], Path]  # learns in an empty folder, and gives the model's path


def _run(scratch: Path, command: str, preset: str, *words: object, **keys: Any) -> Path:
    out, settings = scratch / command, [f"--set={key}={as_text(x)}" for key, x in keys.items()]
    cache = timing.with_cache(scratch / "compiled")
    timing.learn_from_t91(command, out, f"--preset={preset}", *words, *settings, env=cache)
    return out


def _train(preset: str, **keys: Any) -> _Entry:
    return lambda scratch: _run(scratch, "train", preset, **keys)


def _then_finetuned(first: _Entry, steps: int) -> _Entry:
    def learn(scratch: Path) -> Path:
        start = f"--model={first(scratch)}"
        return _run(scratch, "finetune", "adapt", start, steps=steps, check_every=steps)

    return learn


def _end_to_end(steps: int, **keys: Any) -> _Entry:
    return _train("best-x2", steps=steps, check_every=steps, batch_tiles=_BATCH_TILES, **keys)


def _with_torch(seconds: float, scratch: Path, **keys: Any) -> Path:
    recipe, out = scratch / "recipe.json", scratch / "model.safetensors"
    write_json(recipe, deepcam_jax.preset("best-x2", **keys).to_dict())
    arguments = datasets.locate("T91").resolve(), recipe, time.time() + seconds - 1, out
    timing.run_process(
        [sys.executable, "-m", "experiments.benchmarks.torch_trainer", *arguments], cwd=harness.ROOT
    )
    return out


def _torch(seconds: float, **keys: Any) -> _Entry:
    return functools.partial(_with_torch, seconds, batch_tiles=_BATCH_TILES, **keys)


# From trials at each budget, scored on the validation set. Short runs want few layers.
_FOUR = {"widths": (27,) * 4, "filter_sizes": 3, "learning_rate": 6e-3}
_SIX = {"widths": (27,) * 6, "filter_sizes": 3}
CONTENDERS: dict[str, list[_Entry]] = {
    "paper": [_train("quick"), _train("paper")],
    "greedy": [_train("greedy", fit_steps=300, synthesis_samples=300_000), _train("greedy")],
    "deep": [
        _train("deep", widths=(27,) * 4, fit_steps=350, fit_pool=1_200, fit_rate=6e-3),
        _train("deep"),
        _train("deep", fit_steps=1_700),
        _train("deep", fit_steps=4_000, fit_pool=6_400, fit_rate=3e-3),
    ],
    "deep, then fine-tuned": [
        _then_finetuned(_train("deep", fit_steps=400, fit_pool=1_600), 1_000),
        _then_finetuned(_train("deep"), 3_000),
    ],
    "end to end": [
        _end_to_end(600, **_FOUR),
        _end_to_end(1_600, **_SIX, learning_rate=3e-3),
        _end_to_end(2_800, **_SIX, learning_rate=3e-3),
        _end_to_end(6_200, **_SIX, learning_rate=2.5e-3),
    ],
    "PyTorch, end to end": [
        _torch(15, **_FOUR),
        _torch(30, **_SIX, learning_rate=4e-3),
        _torch(60, learning_rate=3e-3),
        _torch(120, **_SIX, learning_rate=2.5e-3),
    ],
}
_CHOSEN = flags.DEFINE_multi_enum(
    "contender", None, list(CONTENDERS), "Run only these. Others are kept."
)


def _point(learn: _Entry) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as scratch:
        start = time.perf_counter()
        path = learn(Path(scratch))
        seconds, model = time.perf_counter() - start, deepcam_jax.load(path)
    validation = harness.psnrs(model, VALIDATION)["mean"]
    return {"seconds": seconds, VALIDATION: validation, **harness.means(model)}


def _draw(result: dict[str, list[dict[str, float]]]) -> None:
    figure, (panels,) = style.grid(1, 2, width=4.8, height=3.8)
    for axes, key in zip(panels, (VALIDATION, "Set5"), strict=True):
        for name, points in result.items():
            axes.semilogx(*([one[k] for one in points] for k in ("seconds", key)), "o-", label=name)
        axes.set(title=key, xlabel="seconds, with compilation", ylabel="PSNR (dB)")
        axes.set_xticks([15, 30, 60, 120], ["15", "30", "60", "120"])
        axes.minorticks_off()
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    harness.write_figure("race", figure)


def main() -> None:
    result = harness.read_result("race")
    for name in _CHOSEN.value or CONTENDERS:
        result[name] = [_point(entry) for entry in CONTENDERS[name]]
        harness.write_result("race", result)
    _draw(result)


if __name__ == "__main__":
    harness.run(main)
