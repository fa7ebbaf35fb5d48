"""Scores what `upscale` does by default, on pictures shrunk as ordinary programs shrink them."""

import collections
import functools
import io
import json
from collections.abc import Callable, Iterable
from typing import Any

import cv2
import numpy as np
from absl import flags
from PIL import Image
from skimage import data

import deepcam_jax
from deepcam_jax.formats.reading import as_picture
from deepcam_jax.images import color, metrics
from deepcam_jax.images.resize import crop_to_multiple
from deepcam_jax.inference import running
from deepcam_jax.inference.plan import InferenceOptions, make_plan
from deepcam_jax.plots.comparison import beside_bicubic
from experiments import harness
from experiments.models import screens

_SCREENS = 12
_JPEG_QUALITIES = (30, 50, 75, 90, 95, 98)
_Maker = Callable[[np.ndarray, int], Image.Image]
_Filter = Image.Resampling
_PEERS = {"bicubic": _Filter.BICUBIC, "lanczos": _Filter.LANCZOS}
_OWN = flags.DEFINE_string("own_images", None, "Print the x2 table for this folder instead.")


def _pillow(truth: np.ndarray, scale: int, kernel: _Filter, quality: int = 0) -> Image.Image:
    """With a quality, an opened JPEG, whose tables `upscale` can see as it would in a file."""
    small = Image.fromarray(truth).resize((truth.shape[1] // scale, len(truth) // scale), kernel)
    if not quality:
        return small
    small.save(file := io.BytesIO(), "JPEG", quality=quality)
    return Image.open(file)


def _opencv(truth: np.ndarray, scale: int) -> Image.Image:
    size = truth.shape[1] // scale, len(truth) // scale
    return Image.fromarray(cv2.resize(truth, size, interpolation=cv2.INTER_CUBIC))


def _in_linear_light(truth: np.ndarray, scale: int) -> Image.Image:
    blocks = color.to_linear(truth / 255).reshape(len(truth) // scale, scale, -1, scale, 3)
    return Image.fromarray(color.from_float(color.from_linear(blocks.mean(axis=(1, 3))), np.uint8))


_MAKERS: dict[str, _Maker] = {
    "Pillow's bicubic": functools.partial(_pillow, kernel=_Filter.BICUBIC),
    "Pillow's box": functools.partial(_pillow, kernel=_Filter.BOX),
    "Pillow's Lanczos": functools.partial(_pillow, kernel=_Filter.LANCZOS),
    "Pillow's bilinear": functools.partial(_pillow, kernel=_Filter.BILINEAR),
    "OpenCV's `INTER_CUBIC`": _opencv,
    "a box in linear light": _in_linear_light,
    "bicubic, then JPEG at 75": functools.partial(_pillow, kernel=_Filter.BICUBIC, quality=75),
    "Lanczos, then JPEG at 85": functools.partial(_pillow, kernel=_Filter.LANCZOS, quality=85),
}


def _row(truths: Iterable[np.ndarray], scale: int, make: _Maker, *models: str) -> dict[str, Any]:
    """Mean RGB PSNRs, the default's least gain on one picture, and the models that it chose."""
    psnrs, chosen = collections.defaultdict(list), collections.Counter[str]()
    for whole in truths:
        truth = np.ascontiguousarray(crop_to_multiple(whole, scale))
        small = make(truth, scale)
        plan = make_plan(as_picture(small), InferenceOptions(scale=scale))
        chosen.update([plan.choice.name] if plan.choice else [])
        outputs: dict[str, Any] = {
            name: small.resize(truth.shape[1::-1], one) for name, one in _PEERS.items()
        }
        outputs |= {name: deepcam_jax.upscale(small, name) for name in models}
        outputs["default"] = running.run(plan).pixels
        for name, output in outputs.items():
            psnrs[name].append(metrics.psnr(truth / 255, np.asarray(output) / 255))
    means = {name: float(np.mean(scores)) for name, scores in psnrs.items()}
    gains = psnrs["default"] - np.max([psnrs[name] for name in _PEERS], axis=0)
    return means | {"least_gain": gains.min(), "chosen": dict(chosen.most_common())}


def _rgb(name: str) -> list[np.ndarray]:
    images = harness.test_images(name).values()
    return [np.asarray(Image.fromarray(one).convert("RGB")) for one in images]


def _jpeg_figure() -> None:
    truth = data.astronaut()
    small = _MAKERS["bicubic, then JPEG at 75"](truth, 2)
    sheet = beside_bicubic(np.asarray(small), deepcam_jax.upscale(small), truth)
    harness.write_figure("jpeg", sheet)


def _table(truths: list[np.ndarray], scale: int) -> dict[str, Any]:
    return {name: _row(truths, scale, make, f"best-x{scale}") for name, make in _MAKERS.items()}


def _by_quality(truths: list[np.ndarray], quality: int) -> dict[str, Any]:
    make = functools.partial(_pillow, kernel=_Filter.BICUBIC, quality=quality)
    return _row(truths, 2, make, "best-x2", "photo-x2")


def main() -> None:
    if _OWN.value:
        print(json.dumps(harness.rounded(_table(_rgb(_OWN.value), 2)), indent=1))
        return
    photographs, drawn = _rgb("CID22/validation"), screens.screens(_SCREENS, held_out=True)
    if harness.SMOKE.value:
        photographs, drawn = photographs[:1], [drawn[0][:96, :96]]
    results = {
        f"{name}-x{scale}": _table(truths, scale)
        for name, truths in (("photographs", photographs), ("screens", drawn))
        for scale in ([2] if harness.SMOKE.value else [2, 3, 4])
    }
    results["jpeg"] = {str(one): _by_quality(photographs, one) for one in _JPEG_QUALITIES}
    harness.write_result("real_inputs", results)
    _jpeg_figure()


if __name__ == "__main__":
    harness.run(main)
