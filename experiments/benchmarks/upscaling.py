"""The speed of upscaling and denoising, beside other runtimes that are given the same model."""

import functools
import itertools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
import torch
from PIL import Image

import deepcam_jax
from deepcam_jax import Model
from deepcam_jax._parallel import core_count
from deepcam_jax.export.onnx_graph import to_onnx
from experiments import harness
from experiments.benchmarks import timing, torch_peer

# At each scale, the models among which `upscale` chooses all have the sizes of `plain`.
_MODELS = ("plain-x2", "plain-x3", "plain-x4", "best-x2", "paper-x2")
_RACES = [(name, 540, 960) for name in _MODELS]
_Run = Callable[[np.ndarray], np.ndarray]  # on [1, channels, height, width]
_ONNX_SCRIPT = """
import sys, numpy as np, onnxruntime
from PIL import Image
graph, source, target = sys.argv[1:]
luma = np.asarray(Image.open(source), np.float32)[None, None] / 255
(enlarged,) = onnxruntime.InferenceSession(graph).run(None, {"luma": luma})
Image.fromarray(np.uint8(np.round(enlarged[0, 0].clip(0, 1) * 255))).save(target)
"""


def _onnxruntime(model: Model) -> _Run:
    session = onnxruntime.InferenceSession(to_onnx(model))
    return lambda image: session.run(None, {"luma": image})[0]


def _openvino(model: Model, **settings: str) -> _Run:
    """Compiled for each shape, which is faster than one graph for all."""
    sys.modules["openvino_telemetry"] = None  # type: ignore[assignment]
    import openvino

    @functools.cache
    def request(shape: tuple[int, ...]) -> Any:
        graph = openvino.Core().read_model(to_onnx(model))
        graph.reshape(list(shape))
        threads = {"INFERENCE_NUM_THREADS": str(core_count())}
        return openvino.compile_model(graph, "CPU", threads | settings).create_infer_request()

    return lambda image: request(image.shape).infer(image, share_inputs=True)[0]


def _torch(model: Model, predict: Callable[..., Any]) -> _Run:
    weights, margin = torch_peer.tensors(model.parameters), model.architecture.receptive_field // 2

    def run(image: np.ndarray) -> np.ndarray:
        padded = np.pad(image, [(0, 0)] * 2 + [(margin, margin)] * 2, "symmetric")
        with torch.inference_mode():
            sub_images = predict(weights, torch_peer.as_tensor(padded.swapaxes(0, 1)))
            return torch.pixel_shuffle(sub_images, model.scale).numpy()

    return run


def _in_bands(run: _Run, image: np.ndarray, count: int, model: Model) -> np.ndarray:
    """Bands may fit a peer's cache better than the whole image does."""
    if count == 1:
        return run(image)
    bands, height = [], image.shape[2]
    margin, scale = model.architecture.receptive_field // 2, model.scale
    for top, bottom in itertools.pairwise(np.linspace(0, height, count + 1, dtype=int)):
        first = max(top - margin, 0)
        band = run(np.ascontiguousarray(image[:, :, first : bottom + margin]))
        bands.append(band[:, :, scale * (top - first) : scale * (bottom - first)])
    return np.concatenate(bands, axis=2)


def _picture(model: Model, height: int, width: int) -> np.ndarray:
    """Random colours, or for a denoiser copies of the README's frame."""
    if model.scale > 1:
        return np.random.default_rng(0).random((height, width, model.architecture.channels), "f")
    frame = np.asarray(Image.open(harness.ROOT / "docs/examples/cells.tif"), np.float32)
    copies = np.pad(frame / frame.max(), [(0, height), (0, width)], "wrap")
    return copies[:height, :width, None].copy()


def _race(name: str, height: int, width: int) -> dict[str, Any]:
    pixels = _picture(model := deepcam_jax.load(name), height, width)
    planes = np.ascontiguousarray(pixels.transpose(2, 0, 1)[None])
    peers = {
        "OpenVINO, float32": _openvino(model, INFERENCE_PRECISION_HINT="f32"),
        "OpenVINO, its default precision": _openvino(model),
        "onnxruntime": _onnxruntime(model),
    }
    # A denoiser's halo would take most of a band.
    counts = (1,) if model.scale == 1 else (1, 4, 12)
    if model.scale == 2:  # PyTorch takes minutes, and its peer here has no preprocessing
        variants = torch_peer.variants(torch_peer.predict, not harness.SMOKE.value)
        peers |= {key: _torch(model, one) for key, one in variants.items()}

    def ours() -> np.ndarray:
        return deepcam_jax.restore(pixels, model).transpose(2, 0, 1)[None]

    contenders: dict[str, Callable[[], Any]] = {"deepcam": ours}
    for key, run in peers.items():
        ways = {f"{n}": functools.partial(_in_bands, run, planes, n, model) for n in counts}
        trial = timing.race(ways, repeats=3)
        contenders[key] = ways[min(trial, key=lambda count: trial[count]["seconds"])]
    times, reference, result = (
        timing.race(contenders, repeats=21 if height < 2000 else 5),
        ours(),
        {},
    )
    for key, contender in contenders.items():
        error = float(np.abs(contender() - reference).max())
        if error > 1e-4 and "default precision" not in key:  # which may be bfloat16
            raise RuntimeError(f"{key} gives another picture with {name}")
        result[key] = {"seconds": times[key]["seconds"], "error": error}
    return result


def upscaling() -> dict[str, Any]:
    races = [("plain-x2", 90, 96)] if harness.SMOKE.value else _RACES
    return {f"{name} {w}x{h}": _race(name, h, w) for name, h, w in races}


def denoising() -> dict[str, Any]:
    sides = (96,) if harness.SMOKE.value else (256, 512, 2048)
    return {f"microscope {side}x{side}": _race("microscope", side, side) for side in sides}


def scaling() -> dict[str, Any]:
    """Upscaling at one and at ten times the pixels."""
    model, rng = deepcam_jax.load("best-x2"), np.random.default_rng(0)
    shapes = ((54, 96), (171, 303)) if harness.SMOKE.value else ((540, 960), (1080, 4800))
    lumas = {f"{w}x{h}": rng.random((h, w), np.float32) for h, w in shapes}
    contenders = {
        name: functools.partial(deepcam_jax.upscale, x, model) for name, x in lumas.items()
    }
    return timing.race(contenders)


def small_picture(scratch: Path) -> dict[str, Any]:
    """Whole processes that double a gray PNG of 256x256. Only the first call compiles."""
    graph, source, target = scratch / "best.onnx", scratch / "in.png", scratch / "out.png"
    graph.write_bytes(to_onnx(deepcam_jax.load("best-x2")))
    Image.fromarray(harness.test_images("Set5")["butterfly_GT"]).convert("L").save(source)
    commands = {
        "deepcam": [*timing.DEEPCAM, "upscale", source, target, "--model=best-x2", "--overwrite"],
        "an onnxruntime script": [sys.executable, "-c", _ONNX_SCRIPT, graph, source, target],
        "importing JAX, and no more": [sys.executable, "-c", "import jax"],
    }
    run = functools.partial(timing.run_process, env=timing.with_cache(scratch / "compiled"))
    return timing.race({key: functools.partial(run, words) for key, words in commands.items()})
