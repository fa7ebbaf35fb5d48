"""Learns the models that `upscale` chooses among, and the classifiers that choose."""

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
from deepcam_jax.data.simulator import fields, specimens
from deepcam_jax.images import color
from deepcam_jax.images.degradations import Degradation, degrade
from deepcam_jax.images.forensics import SHAPE_FEATURES
from deepcam_jax.images.image import GRAY, color_roles
from deepcam_jax.images.resize import crop_to_multiple, resize, shrink
from deepcam_jax.inference import choice
from experiments import harness
from experiments.models import screens

_SCALES = flags.DEFINE_list("scales", ["2", "3", "4"], "The factors to learn.")
_CLASSIFIERS_ONLY = flags.DEFINE_bool("classifiers_only", False, "Keep the shipped models.")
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
_SCENES = dict.fromkeys(_KIND_FOR, "network") | {"smooth": "lanczos", "noisy": "bicubic"}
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


def _scene(rng: np.random.Generator, photograph: np.ndarray) -> np.ndarray:
    """Fringes, a random field or a specimen, with no noise."""
    grid = fields.Grid(side := min(*photograph.shape, 112))
    if rng.random() < 0.12:
        phases = fields.random_field(rng, grid, grain := rng.uniform(30, 200))[0] * grain
        return 0.5 + rng.uniform(0.1, 0.45) * np.cos(phases * rng.uniform(0.3, 1.3))
    if rng.random() < 0.55:
        field = fields.random_field(rng, grid, fields.log_uniform(rng, 0.8, 2.5))[0]
        cells = specimens.bodies(rng, grid)[0] if rng.random() < 0.4 else 1
        return fields.blurred(cells * (0.5 + rng.uniform(0.08, 0.2) * field), 0.5)
    return fields.blurred(specimens.specimen(rng, grid, photograph[:side, :side])[0], 0.6)


def _smooth(rng: np.random.Generator, photograph: np.ndarray, scale: int) -> np.ndarray:
    """A picture that its pixels sample fully, as optics or defocus make it."""
    blurry = shrink(
        crop_to_multiple(fields.blurred(photograph, scale * rng.uniform(0.9, 2)), scale), scale
    )
    scene = blurry if rng.random() < 0.35 else _scene(rng, photograph)
    return color.from_float(scene + rng.normal(0, rng.uniform(0, 1.5) / 255, scene.shape), np.uint8)


def _noisy(rng: np.random.Generator, photograph: np.ndarray, scale: int) -> np.ndarray:
    if rng.random() < 0.3:
        scene, least = shrink(crop_to_multiple(photograph, scale), scale), 9.0
    elif rng.random() < 0.6:
        scene, least = _scene(rng, photograph), 2.5
    else:
        counts = rng.poisson(_scene(rng, photograph).clip(0) * fields.log_uniform(rng, 2, 1000))
        return color.from_float(counts / (counts.max() or 1), np.uint8)
    noise = rng.normal(0, fields.log_uniform(rng, least, 4 * least) / 255, scene.shape)
    return color.from_float(scene + noise, np.uint8)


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


def _spectra_without_edges(images: list[Any], scale: int) -> tuple[np.ndarray, np.ndarray]:
    """Of smooth scenes and noisy ones, twice for each image, with the index of their class."""
    rng, rows = np.random.default_rng(1), []
    for _, pixels in planes.load_pixels(images):
        photograph = color.luma(color.to_float(pixels[:320, :320]))
        for index, make in [*enumerate((_smooth, _noisy), len(_KIND_FOR))] * 2:
            spectrum = choice.spectrum_of([make(rng, photograph, scale)[..., None]], GRAY)
            rows += [(spectrum, index)] * (spectrum is not None)
    return np.array([row[0] for row in rows]), np.array([row[1] for row in rows])


def _logistic_regression(features: np.ndarray, labels: np.ndarray, classes: int) -> np.ndarray:
    """[classes, features + 1], with the bias last. The ridge acts on whitened features."""
    mean = features.mean(axis=0)
    variances, directions = np.linalg.eigh(np.cov(features.T))
    whitening = directions / np.sqrt(variances + _SMALLEST_VARIANCE)
    inputs = np.column_stack([(features - mean) @ whitening, np.ones(len(features))])
    wanted = np.eye(classes)[labels]

    def loss_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        logs = scipy.special.log_softmax(inputs @ flat.reshape(inputs.shape[1], -1), axis=1)
        gradient = inputs.T @ (np.exp(logs) - wanted) / len(inputs)
        loss = -np.sum(logs * wanted) / len(inputs) + _RIDGE * flat @ flat
        return loss, gradient.ravel() + 2 * _RIDGE * flat

    start = np.zeros(inputs.shape[1] * classes)
    best = scipy.optimize.minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B").x
    slopes, biases = np.split(best.reshape(inputs.shape[1], -1), [-1])
    return np.vstack([whitening @ slopes, biases - mean @ whitening @ slopes]).T


def _classifier(features: np.ndarray, labels: np.ndarray, kinds: dict[str, str]) -> dict[str, Any]:
    rows = _logistic_regression(features, labels, len(kinds)).tolist()
    return {
        name: {"model": kind, "weights": harness.rounded(row)}
        for (name, kind), row in zip(kinds.items(), rows, strict=True)
    }


def _classifiers(images: list[Any], scale: int) -> dict[str, Any]:
    features, labels = with_edges = _spectra(images, scale)
    both = zip(with_edges, _spectra_without_edges(images, scale), strict=True)
    all_features, all_labels = map(np.concatenate, both)
    return {
        "kernels": _classifier(features[:, :SHAPE_FEATURES], labels, _KIND_FOR),
        "scenes": _classifier(all_features, all_labels, _SCENES),
    }


def main() -> None:
    folder = harness.pretrained_folder()
    drawn = screens.screens(1 if harness.SMOKE.value else _SCREENS)
    images = harness.photographs(3) + drawn
    for scale in map(int, _SCALES.value):
        for kind in () if _CLASSIFIERS_ONLY.value else choice.KINDS:
            tuned = _tuned(kind, _blind(scale, images), images)
            deepcam_jax.save(tuned, folder / f"{kind}-x{scale}.safetensors")
        for subject, classifier in _classifiers(harness.photographs(2) + drawn, scale).items():
            write_json(folder / choice.classifier_name(subject, scale), classifier)


if __name__ == "__main__":
    harness.run(main)
