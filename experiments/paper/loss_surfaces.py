"""The training loss around four minima, along filter-normalised directions (Li et al., 2018)."""

import functools

import jax
import numpy as np

from deepcam_jax._parallel import thread_map
from deepcam_jax.data.originals import Originals
from deepcam_jax.data.tiles import Sampler, Tiles
from deepcam_jax.images.metrics import decibels
from deepcam_jax.model.forward import predict
from deepcam_jax.model.parameters import Parameters
from deepcam_jax.plots import style
from experiments import harness

_TITLES = {
    "cnn-bp80": "CNN-BP80",
    "cnn-bp40": "CNN-BP40",
    "deepcam": "DeepCAM",
    "deepcam-bp": "DeepCAM_bp",
}
_EXTENT, _SHARPNESS_RADIUS = 0.05, 0.01


def random_direction(parameters: Parameters, rng: np.random.Generator) -> Parameters:
    """Gaussian, with each atom as long as the model's. Thresholds stay, like Li's biases."""

    def like(array: np.ndarray) -> np.ndarray:
        if array.ndim == 1:
            return np.zeros_like(array)
        noise = rng.normal(size=array.shape).astype(np.float32)
        old, new = (np.sum(x**2, axis=(1, 2, 3), keepdims=True) for x in (array, noise))
        return noise * np.sqrt(old / new)

    return jax.tree.map(like, parameters)


@jax.jit
def _error(parameters: Parameters, tiles: Tiles) -> jax.Array:
    return ((predict(parameters, tiles.inputs) - tiles.targets) ** 2).mean()


def _psnr(tiles: list[Tiles], centre: Parameters, *moves: tuple[float, Parameters]) -> float:
    for length, direction in moves:
        centre = jax.tree.map(
            lambda x, d, length=length: x + np.float32(length) * d, centre, direction
        )
    return decibels(float(np.mean(list(thread_map(functools.partial(_error, centre), tiles)))))


def main() -> None:
    recipe = harness.recipe("paper", keep_flat=False, flips=False, zooms=1)
    sampler = Sampler(Originals(harness.images("T91")).pools(recipe).training, recipe)
    tiles = sampler.draw(96, 12, recipe.architecture.receptive_field, "surface").split(8)
    steps = np.linspace(-_EXTENT, _EXTENT, 3 if harness.SMOKE.value else 21)
    figure, axes = style.grid(1, len(_TITLES), width=3.2, height=3.1)
    surfaces, result = [], {}
    for name in _TITLES:
        centre, rng = harness.system(name).parameters, np.random.default_rng(0)
        psnr = functools.partial(_psnr, tiles, centre)
        directions = [random_direction(centre, rng) for _ in range(20)]
        surfaces.append(
            [[psnr((x, directions[0]), (y, directions[1])) for x in steps] for y in steps]
        )
        nearby = [psnr((sign * _SHARPNESS_RADIUS, one)) for one in directions for sign in (1, -1)]
        result[name] = {"psnr": psnr(), "psnr_lost": psnr() - np.mean(nearby)}
    levels = np.linspace(np.floor(np.min(surfaces)), np.ceil(np.max(surfaces)), 25)
    for panel, surface, (name, title) in zip(axes.flat, surfaces, _TITLES.items(), strict=True):
        contours = panel.contourf(steps, steps, surface, levels)
        title = f"{title}: sharpness {result[name]['psnr_lost']:.2f} dB"
        panel.set(xlabel="first direction", ylabel="second direction", aspect="equal")
        panel.locator_params(nbins=3)
        panel.set_title(title, fontsize=10)
    figure.colorbar(
        contours, ax=axes, label="PSNR on training tiles (dB)", format="%.0f", shrink=0.8
    )
    harness.write_figure("loss_surfaces", figure)
    harness.write_result("loss_surfaces", result)


if __name__ == "__main__":
    harness.run(main)
