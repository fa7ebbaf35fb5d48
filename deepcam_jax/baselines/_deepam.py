"""DeepAM: Huang and Dragotti's Part I. DeepCAM's learning on whole patches, with no convolution."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from deepcam_jax._members import raise_failures, shared
from deepcam_jax.analysis import problem
from deepcam_jax.baselines import _patches
from deepcam_jax.data.originals import Originals
from deepcam_jax.data.pool import Pool
from deepcam_jax.data.tiles import Sampler
from deepcam_jax.layerwise.cad import learn_cad_rows
from deepcam_jax.layerwise.dictionaries import DictionaryProblem, learn_dictionary, split_batches
from deepcam_jax.layerwise.ipad import ipad_weights
from deepcam_jax.layerwise.method import Solver
from deepcam_jax.layerwise.synthesis import solve_ridge
from deepcam_jax.layerwise.thresholds import laplacian_scales
from deepcam_jax.model.forward import shuffle, soft_threshold
from deepcam_jax.recipes.batch import Recipes
from deepcam_jax.recipes.recipe import Recipe

_SIDE, _KEPT_SIDE = 6, 4  # of a patch and of the centre that is predicted, in input pixels
_RANK = _SIDE**2 - 1
_DEPTH = 3
_RHOS = (0.5, 1.0, 1.5, 2.0, 3.0)
_Layers = list[tuple[np.ndarray, np.ndarray]]


def _sample(pool: Pool, recipe: Recipe, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Patches and true patches as columns, both less the patch's mean."""
    scale, inputs, targets = recipe.scale, [], []
    for block in range(-(-count // 8_000)):
        tiles = Sampler(pool, recipe).draw(500, _SIDE + 9, 1, "deepam", block)
        inputs += [_patches.cut(tile, _SIDE, 3) for tile in tiles.inputs[0]]
        truths = shuffle(tiles.targets)[..., 0]
        targets += [_patches.cut(tile, _SIDE * scale, 3 * scale) for tile in truths]
    small, large = (np.reshape(x, (-1, x[0].shape[2]))[:count].T for x in (inputs, targets))
    means = small.mean(axis=0)
    return small - means, large - means


def _centres(targets: np.ndarray, scale: int) -> np.ndarray:
    kept = slice((_SIDE - _KEPT_SIDE) // 2 * scale, (_SIDE + _KEPT_SIDE) // 2 * scale)
    squares = targets.reshape(_SIDE * scale, _SIDE * scale, -1)
    return squares[kept, kept].reshape(-1, targets.shape[1])


@jax.jit
def _analyse(layers: _Layers, columns: jax.Array) -> jax.Array:
    for atoms, thresholds in layers:
        columns = soft_threshold(atoms @ columns, thresholds)
    return columns


def _synthesis(layers: _Layers, columns: np.ndarray, targets: np.ndarray) -> np.ndarray:
    features = np.asarray(_analyse(layers, columns), np.float64)
    return solve_ridge(features @ features.T, features @ targets.T, 1e-8 * len(targets.T)).T


def _ipad(recipe: Recipe, layer: int, features: np.ndarray) -> np.ndarray:
    """The convolutional problem, with a signal as long as the filter. It reads the last IPAD."""
    recipes, inputs = Recipes([recipe]), features[: _RANK if layer else None]
    geometry = problem.convolutional_geometry(inputs.T, inputs, (len(inputs),), _RANK, False)
    task = shared(DictionaryProblem(split_batches(recipe.batches, inputs), geometry))
    weights = ipad_weights(recipes, _RANK, len(inputs))
    (atoms,), records = learn_dictionary("ipad", layer, _RANK, task, weights, recipes, Solver())
    raise_failures(records)
    return np.pad(atoms, ((0, 0), (0, len(features) - len(inputs))))


def _cad(
    recipe: Recipe, layer: int, count: int, features: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    recipes, solver = Recipes([recipe]), Solver()
    (atoms,), records = learn_cad_rows(layer, count, features[None], targets[None], recipes, solver)
    raise_failures(records)
    return atoms


def learn(
    images: Sequence[np.ndarray],
    scale: int,
    seed: int,
    atoms: int = 256,
    batches: int = 25,
    batch_patches: int = 10_000,
    iterations: int = 40,
    samples: int = 300_000,
    **keys: Any,
) -> dict[str, np.ndarray]:
    # The authors divide each logarithm by log(1 + ν) before squaring; here κ is multiplied instead.
    normaliser = math.log1p(100 * _SIDE**2) ** 2
    recipe = Recipe(scale=scale, seed=seed, batches=batches, normalize=False)
    recipe = recipe.replace(ipad_iterations=iterations, cad_iterations=iterations)
    recipe = recipe.replace(ipad_nu=100, ipad_kappa=normaliser, ipad_upsilon=0)
    recipe = recipe.replace(cad_nu=100, cad_kappa=0.1 * normaliser, cad_upsilon=0, cad_mu=20)
    recipe = recipe.replace(**keys)
    pools = Originals(images).pools(recipe, _SIDE * scale)
    used = batches * batch_patches
    patches, targets = _sample(pools.training, recipe, max(samples, used))
    held_out, held_out_targets = _sample(pools.held_out, recipe, samples // 8)
    centres, held_out_centres = _centres(targets, scale), _centres(held_out_targets, scale)

    def held_out_error(layers: _Layers) -> float:
        estimates = _synthesis(layers, patches, centres) @ _analyse(layers, held_out)
        return float(np.mean((estimates - held_out_centres) ** 2))

    layers: _Layers = []
    for layer in range(_DEPTH):
        features = np.asarray(_analyse(layers, patches[:, :used]))
        cad = _cad(recipe, layer, atoms - _RANK, features, targets[:, :used])
        dictionary = np.vstack([_ipad(recipe, layer, features), cad])
        scales = laplacian_scales(dictionary, features) * (np.arange(atoms) >= _RANK)
        layers = min(([*layers, (dictionary, rho * scales)] for rho in _RHOS), key=held_out_error)
    arrays = {"synthesis": _synthesis(layers, patches, centres)}
    for layer, (dictionary, thresholds) in enumerate(layers):
        arrays |= {f"atoms.{layer}": dictionary, f"thresholds.{layer}": thresholds}
    return arrays


@jax.jit
def _predict(layers: _Layers, synthesis: jax.Array, patches: jax.Array) -> jax.Array:
    means = patches.mean(axis=1)
    return (synthesis @ _analyse(layers, patches.T - means) + means).T


def upscale(arrays: Mapping[str, np.ndarray], luma: np.ndarray, scale: int) -> np.ndarray:
    layers = [(arrays[f"atoms.{i}"], arrays[f"thresholds.{i}"]) for i in range(_DEPTH)]
    patches = _patches.cut(np.pad(luma, (_SIDE - _KEPT_SIDE) // 2, "symmetric"), _SIDE, 1)
    centres = _patches.map_rows(functools.partial(_predict, layers, arrays["synthesis"]), patches)
    return _patches.paste(centres, _KEPT_SIDE * scale, scale)
