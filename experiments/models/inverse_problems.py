"""Priors and plug-and-play on Set12. Each weight is chosen on crops of held-out training images."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from absl import flags

from deepcam_jax.analysis import convgoal
from deepcam_jax.data import datasets
from deepcam_jax.data.planes import load_pixels
from deepcam_jax.images import metrics
from deepcam_jax.inverse import Blur, Denoiser, Filters, Mask, Operator, solve
from experiments import harness

_SIDE = flags.DEFINE_integer("crop_side", 128, "Of the central crops of Set12 that are scored.")
Method = Callable[[Operator, np.ndarray, float], Any]  # of an operator, its output and a weight


class TotalVariation(Filters):
    """Isotropic: the length of the gradient, where `Filters` would take each difference apart."""

    def prox(self, signal: Any, step: Any, state: Any, iterations: int = 20) -> tuple[Any, Any]:
        adjoint = jax.linear_transpose(self.responses, signal)

        def ascend(_: int, dual: Any) -> Any:
            dual += self.responses(signal - step * adjoint(dual)[0]) / (8 * step)
            return dual / jnp.maximum(jnp.linalg.norm(dual, axis=0) / self.weight, 1)

        state = jax.lax.fori_loop(0, iterations, ascend, state + 0 * self.responses(signal))
        return signal - step * adjoint(state)[0], state


def _gray(name: str) -> list[np.ndarray]:
    return [pixels[..., 0].astype("f") / 255 for _, pixels in load_pixels(name)]


def _crops(images: list[np.ndarray], side: int) -> list[np.ndarray]:
    return [x[(len(x) - side) // 2 :, (len(x) - side) // 2 :][:side, :side] for x in images]


def _wiener(blur: Any, measured: np.ndarray, weight: float) -> np.ndarray:
    """For a spectrum that falls as one over the frequency, as that of photographs does."""
    impulse = np.zeros_like(measured)
    impulse[0, 0] = 1
    transfer, slopes = (
        np.fft.fft2(blur(impulse)),
        np.sin(np.pi * np.fft.fftfreq(len(measured))) ** 2,
    )
    gains = transfer.conj() / (abs(transfer) ** 2 + 100 * weight * np.add.outer(slopes, slopes))
    return np.fft.ifft2(np.fft.fft2(measured) * gains).real


def _mean_psnr(method: Method, weight: float, task: tuple[Any, float], truths: list[Any]) -> float:
    """The images take the operators in turn."""
    (operators, noise), rng, scores = task, np.random.default_rng(0), []
    for index, truth in enumerate(truths):
        operator = (every := operators(len(truth)))[index % len(every)]
        measured = rng.normal(operator(truth), noise).astype("f")
        scores.append(metrics.psnr(truth, np.asarray(method(operator, measured, weight))))
    return float(np.mean(scores))


def _best_weight(score: Callable[[float], float], weight: float) -> float:
    """Climbs by factors of √2."""
    score = functools.cache(score)
    for factor in (2**0.5, 2**-0.5):
        while score(weight * factor) > score(weight) + 0.005:
            weight *= factor
    return weight


def main() -> None:
    training, count = _gray("Train400"), 1 if harness.SMOKE.value else None
    held_out, tests = (
        _crops(training[5::50], 64)[:count],
        _crops(_gray("Set12"), _SIDE.value)[:count],
    )
    with np.load(Path(datasets.locate("blur"), "levin_kernels.npz")) as file:
        blurs = [Blur(np.float32(file[name]), "wrap") for name in file.files]
    tasks = {
        "denoising": (lambda side: [Operator()], 25 / 255),
        "inpainting": (lambda side: [Mask(np.random.default_rng(1).random((side, side)) < 0.3)], 0),
        "deblurring": (lambda side: blurs, 0.01),
    }
    cosines = scipy.fft.dct(np.eye(5, dtype="f"), norm="ortho", axis=0)
    dct = np.kron(cosines, cosines)[1:].reshape(-1, 5, 5)
    learned = convgoal(training[::10], 24, (5, 5)).point.reshape(-1, 5, 5)
    gradient = np.array([[[-1, 1], [0, 0]], [[-1, 0], [1, 0]]], "f")
    priors: dict[str, Callable[[float], Any]] = {
        "total variation": lambda weight: TotalVariation(gradient, 10 * weight),
        "the DCT": lambda weight: Filters(dct, weight),
        "`convgoal`": lambda weight: Filters(learned, weight),
        "the DCT, with a knee": lambda weight: Filters(dct, 2 * weight, 0.1),
        "`convgoal`, with a knee": lambda weight: Filters(learned, 2 * weight, 0.1),
    }
    methods: dict[str, Method] = {
        name: lambda operator, y, weight, prior=prior: solve(operator, y, prior(weight))  # type: ignore[misc]
        for name, prior in priors.items()
    }
    results: dict[str, dict[str, float]] = {name: {} for name in (*methods, "Wiener", "`Denoiser`")}
    for kind, task in tasks.items():
        first = 0.005 if kind == "denoising" else 7e-5
        for name, method in (
            methods | ({"Wiener": _wiener} if kind == "deblurring" else {})
        ).items():
            trial = functools.partial(_mean_psnr, method, task=task, truths=held_out)
            results[name][kind] = _mean_psnr(method, _best_weight(trial, first), task, tests)
    for kind, sigma in {"inpainting": 0.02, "deblurring": 0.01}.items():
        plug = lambda operator, y, sigma: solve(operator, y, Denoiser(sigma))  # noqa: E731
        results["`Denoiser`"][kind] = _mean_psnr(plug, sigma, tasks[kind], tests)
    harness.write_result("inverse_problems", results)


if __name__ == "__main__":
    harness.run(main)
