"""The work that is checked. Each piece gives numbers, which the CPU's must match."""

import functools
import tempfile
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

import deepcam_jax
from deepcam_jax.analysis import convgoal
from deepcam_jax.data.simulator import fields, specimens
from experiments.paper import check_gradients

_SMALL_RECIPE = {"widths": 6, "synthesis_size": 3, "batch_patches": 1000, "cad_iterations": 5}
_SMALL_RECIPE |= {"ipad_iterations": 30, "cad_rhos": 1, "search_samples": 1, "synthesis_samples": 1}


class Check(NamedTuple):
    work: Callable[[bool], ArrayLike]  # it is told whether to run small
    tolerance: float  # the most that any of its numbers may differ from the CPU's
    unit: str
    members: int = 0  # of a sweep
    has_closed_form: bool = False  # if so, its numbers are errors, and are held to zero


@functools.cache
def _pictures(count: int) -> list[np.ndarray]:
    """Shapes with sharp edges over a texture, so that no file has to be read."""
    rng, grid = np.random.default_rng(0), fields.Grid(256)
    layers = ((specimens.bodies(rng, grid), specimens.texture(rng, grid)) for _ in range(count))
    return [(0.6 * shapes + 0.4 * texture / texture.max())[0] for shapes, texture in layers]


def _gradients(is_small: bool) -> ArrayLike:
    rng = np.random.default_rng(0)
    atoms = rng.normal(size=(4, 18)).astype(np.float32)
    atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
    errors = []
    for _, term, closed_form in check_gradients.terms(rng, (6, 6, 2), (3, 3, 2)):
        automatic, derived = (
            jax.grad(term)(jax.device_put(atoms)),
            closed_form(jax.device_put(atoms)),
        )
        errors.append(np.abs(automatic - derived).max() / np.abs(derived).max())
    return errors


def _conjugate_gradient(is_small: bool) -> ArrayLike:
    count, side, patches = (8, 3, 5_000) if is_small else (24, 5, 100_000)
    solution = convgoal(_pictures(3), count, (side, side), max_patches=patches, max_iterations=30)
    return np.log(solution.history[np.array([0, -1])])


def _algorithm_2(is_small: bool) -> ArrayLike:
    recipe = deepcam_jax.preset("paper", **_SMALL_RECIPE if is_small else {})
    return [deepcam_jax.learn(_pictures(20), recipe).provenance[-1]["held_out_psnr"]]


def _sweep(members: int, is_small: bool) -> ArrayLike:
    recipe = (
        deepcam_jax.preset("paper", **_SMALL_RECIPE) if is_small else deepcam_jax.preset("quick")
    )
    grid = {"cad_mu": np.geomspace(3, 30, members).round(3).tolist()}
    with tempfile.TemporaryDirectory() as folder:
        results = deepcam_jax.sweep(_pictures(20), recipe, out=folder, grid=grid)
    return np.array([x.held_out_psnr for x in sorted(results, key=lambda x: x.name)], float)


def _fine_tuning(is_small: bool) -> ArrayLike:
    keys = {"steps": 20 if is_small else 300, "learning_rate": 1e-4, "keep_best": False}
    recipe = deepcam_jax.finetune_preset(
        **keys, whiten=False, threshold_rate=0.1, tile_size=16 if is_small else 32
    )
    return [deepcam_jax.finetune("best-x2", _pictures(20), recipe).provenance[-1]["held_out_psnr"]]


def _restore(is_small: bool) -> ArrayLike:
    slices, copies = (3, 1) if is_small else (16, 4)
    scene = np.tile(_pictures(3)[0], (slices, copies, copies))
    stack = np.random.default_rng(0).poisson(30 * scene).astype(np.float32) / 30
    return deepcam_jax.restore(stack, axes="ZYX").ravel()[::97]


# Rounding sends learning down another path, as another seed does. So scores agree only roughly.
CHECKS = {
    "gradients": Check(_gradients, 1e-3, "of the closed form", has_closed_form=True),
    "conjugate gradient": Check(_conjugate_gradient, 0.01, "of the objective"),
    "Algorithm 2": Check(_algorithm_2, 0.3, "dB"),
    "fine-tuning": Check(_fine_tuning, 0.1, "dB"),
    "restore": Check(_restore, 1e-3, "of the range"),
} | {f"sweep of {n}": Check(functools.partial(_sweep, n), 0.3, "dB", n) for n in (1, 8, 64)}
