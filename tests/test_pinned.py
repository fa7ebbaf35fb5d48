"""Small outputs of each shipped model, learner and exporter, which no later change may move.

`python tests/test_pinned.py NAME ...` pins new cases. The learners take only a few steps, since
longer runs amplify the rounding that differs between machines.
"""

import functools
import hashlib
import re
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
from support import ONE_LAYER, in_onnxruntime, noisy, photographs, unseen, with_slow

import deepcam_jax
from deepcam_jax import baselines, finetune, finetune_preset, learn, preset, restore, upscale
from deepcam_jax.commands import main
from deepcam_jax.model.shipped import shipped_names

PINS = Path(__file__).with_name("pinned.safetensors")
RGB = noisy(unseen()[70:79, 60:70]) / np.float32(255)
GRAY, COLOURS = RGB[..., 1], photographs()[1:]
FEW_ITERATIONS = ONE_LAYER.replace(ipad_iterations=3, cad_iterations=3, ridge=1e-4)
FEW_STEPS = {"steps": 3, "batch_tiles": 2, "tile_size": 8, "schedule": "constant"}
FROM_SCRATCH = FEW_STEPS | {"widths": 16, "learning_rate": 1e-4}


def tuned(model, recipe, image, **options):
    """With each score on the way, since so short a run may keep the model that it started from."""
    records = []
    model = finetune(model, [x / 255 for x in COLOURS], recipe, **options, callback=records.append)
    return np.append(restore(image, model), [one["held_out_psnr"] / 10 for one in records])


def from_pairs(model, **keys):
    def recorded(image):
        return np.float32(image) * 3 + 100

    recipe = finetune_preset("adapt" if model else "restore", **keys)
    inputs = [recorded(noisy(image)) for image in COLOURS]
    return tuned(model, recipe, recorded(255 * RGB), inputs=inputs)


def exported(name, suffix):
    with tempfile.TemporaryDirectory() as folder:
        assert main(["export", f"--model={name}", f"--out={folder}/model{suffix}"]) == 0
        return Path(folder, f"model{suffix}").read_bytes()


def by_onnx(name):
    image = RGB if name.startswith("lossy") else GRAY[..., None]
    graph = in_onnxruntime(exported(name, ".onnx"))
    return graph(np.moveaxis(image, 2, 0)[None].copy())


def shader():
    """The digest of its text without the numbers, and then a sample of those."""
    text, number = exported("photo-x2", ".glsl"), rb"-?\d+(?:\.\d+)?(?:e-?\d+)?"
    digest = hashlib.sha256(re.sub(number, b"", text)).digest()
    return np.append(list(digest), np.array(re.findall(number, text)[::97], float))


def by_baseline(name, **sizes):
    return baselines.learn(name, photographs(), **sizes).upscale(GRAY)


CASES = {
    **{
        name: functools.partial(restore, RGB, name)
        for name in shipped_names()
        if name != "microscope"
    },
    "denoise, gray": lambda: restore(GRAY, "denoise"),
    "alpha, resized": lambda: upscale(np.dstack([RGB, GRAY > 0.5]), "paper-x2", scale=1.7),
    "chosen, in a range": lambda: upscale(GRAY * 40 + 900, scale=3) / 40 - 22.5,
    "features": lambda: deepcam_jax.features("denoise", RGB)[1][..., 4:12],
    "convgoal": lambda: upscale(GRAY, learn(photographs(), FEW_ITERATIONS)),
    "greedy": lambda: upscale(GRAY, learn(photographs(), FEW_ITERATIONS.replace(fit_steps=3))),
    "deep": lambda: upscale(
        GRAY, learn(photographs(), preset("deep", widths=(4, 4), fit_steps=3, fit_pool=8))
    ),
    "finetune": lambda: tuned("bicubic", finetune_preset(**FEW_STEPS, kernels="box"), GRAY),
    "made noise": lambda: restore(RGB, learn(photographs(), preset("denoise", **FROM_SCRATCH))),
    "pairs": lambda: from_pairs(None, **FROM_SCRATCH),
    "pairs, by planes": lambda: from_pairs(
        "denoise", **FEW_STEPS, whiten=False, optimizer="adam", learning_rate=1e-5
    ),
    "srcnn": lambda: by_baseline("srcnn", steps=2),
    "anr": lambda: by_baseline("anr", atoms=8, samples=2_000, iterations=0, neighbours=4),
    **{f"onnx, {x}": functools.partial(by_onnx, x) for x in ("best-x3", "lossy-x2", "denoise")},
    "shader": shader,
}


@pytest.mark.parametrize("name", with_slow(CASES, "pairs, by planes", "srcnn"))
def test_the_output_is_the_pinned_one(name):
    pinned = safetensors.numpy.load_file(PINS)[name]
    np.testing.assert_allclose(CASES[name](), pinned, atol=2e-4)


if __name__ == "__main__":
    pins = safetensors.numpy.load_file(PINS) if PINS.exists() else {}
    pins |= {name: np.array(CASES[name](), "f", order="C") for name in sys.argv[1:] or CASES}
    safetensors.numpy.save_file(pins, PINS)
