"""Learns the models that `upscale` chooses among, and the classifier that chooses."""

import dataclasses
from typing import Any

import numpy as np
import scipy.optimize
import scipy.special
from absl import flags

import deepcam_jax
from deepcam_jax import Model
from deepcam_jax._files import write_json
from deepcam_jax.data import planes
from deepcam_jax.images import color
from deepcam_jax.images.degradations import Degradation, degrade
from deepcam_jax.images.image import color_roles
from deepcam_jax.images.resize import crop_to_multiple, resize
from deepcam_jax.inference import choice
from experiments import harness
from experiments.models import screens

_SCALES = flags.DEFINE_list("scales", ["2", "3", "4"], "The factors to learn.")
_SCREENS = 24
_KIND_FOR = {
    "bilinear": "soft",
    "gaussian": "soft",
    "bicubic": "plain",
    "lanczos": "plain",
    "sharpened": "plain",
    "box": "crisp",
    "aliased_bicubic": "jagged",
}
_RIDGE, _SMALLEST_VARIANCE = 1e-3, 1e-4


def _rescaled(model: Model, scale: int) -> Model:
    """A start for another factor: the same layers, and a synthesis for other sub-pixels."""
    sizes, old = dataclasses.replace(model.architecture, scale=scale), model.scale
    by_channel = np.reshape(model.parameters.synthesis, (sizes.channels, old, old, -1))
    resized = np.stack([resize(one, (scale, scale)) for one in by_channel])
    synthesis = resized.reshape(sizes.synthesis_shape)
    parameters = model.parameters._replace(synthesis=synthesis)
    return dataclasses.replace(model, architecture=sizes, parameters=parameters)


def _blind(scale: int, images: list[Any]) -> Model:
    if scale == 2:
        return harness.finetuned("blind-x2", None, "blind", images)
    start = _rescaled(_blind(scale - 1, images), scale)
    changes = {"start": "model", "steps": 4_000, "tile_size": 22, "learning_rate": 1.5e-3}
    return harness.finetuned(f"blind-x{scale}", start, "blind", images, **changes)


def _tuned(kind: str, blind: Model, images: list[Any]) -> Model:
    steps = deepcam_jax.finetune_preset(kind).steps
    shorter = {} if blind.scale == 2 else {"steps": steps // 2, "tile_size": 22}
    return harness.finetuned(f"{kind}-x{blind.scale}", blind, kind, images, **shorter)


def _spectra(images: list[Any], scale: int) -> tuple[np.ndarray, np.ndarray]:
    """Of each image under each kernel, with the kernel's index."""
    rng, rows = np.random.default_rng(0), []
    for _, pixels in planes.load_pixels(images):
        truth = color.to_float(pixels)
        if rng.random() < 0.3:  # many originals are softer than these sets
            height, width = np.multiply(truth.shape[:2], rng.uniform(1, 1.4)).astype(int)
            truth = resize(truth, (height, width), "lanczos")[:512, :512]
        stack = crop_to_multiple(truth, scale)[:, :, None]
        for index, kernel in enumerate(_KIND_FOR):
            mix = Degradation((kernel,), linear_share=0.15, round_inputs=True)
            spectrum = choice.spectrum_of(
                [degrade(stack, scale, mix, rng)[:, :, 0]], color_roles(stack.shape[3])
            )
            rows += [(spectrum, index)] * (spectrum is not None)
    return np.array([row[0] for row in rows]), np.array([row[1] for row in rows])


def _logistic_regression(features: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """[classes, features + 1], with the bias last. The ridge acts on whitened features."""
    mean = features.mean(axis=0)
    variances, directions = np.linalg.eigh(np.cov(features.T))
    whitening = directions / np.sqrt(variances + _SMALLEST_VARIANCE)
    inputs = np.column_stack([(features - mean) @ whitening, np.ones(len(features))])
    wanted = np.eye(len(_KIND_FOR))[labels]

    def loss_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        logs = scipy.special.log_softmax(inputs @ flat.reshape(inputs.shape[1], -1), axis=1)
        gradient = inputs.T @ (np.exp(logs) - wanted) / len(inputs)
        loss = -np.sum(logs * wanted) / len(inputs) + _RIDGE * flat @ flat
        return loss, gradient.ravel() + 2 * _RIDGE * flat

    start = np.zeros(inputs.shape[1] * len(_KIND_FOR))
    best = scipy.optimize.minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B").x
    slopes, biases = np.split(best.reshape(inputs.shape[1], -1), [-1])
    return np.vstack([whitening @ slopes, biases - mean @ whitening @ slopes]).T


def _classifier(images: list[Any], scale: int) -> dict[str, Any]:
    rows = _logistic_regression(*_spectra(images, scale)).tolist()
    return {
        kernel: {"model": kind, "weights": harness.rounded(row)}
        for (kernel, kind), row in zip(_KIND_FOR.items(), rows, strict=True)
    }


def main() -> None:
    folder = harness.pretrained_folder()
    drawn = screens.screens(1 if harness.SMOKE.value else _SCREENS)
    images = harness.photographs(3) + drawn
    for scale in map(int, _SCALES.value):
        blind = _blind(scale, images)
        for kind in choice.KINDS:
            deepcam_jax.save(_tuned(kind, blind, images), folder / f"{kind}-x{scale}.safetensors")
        classifier = _classifier(harness.photographs(2) + drawn, scale)
        write_json(folder / choice.classifier_name(scale), classifier)


if __name__ == "__main__":
    harness.run(main)
