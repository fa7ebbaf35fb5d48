"""The soft thresholds of a layer: λ_I = ρ_I / σ (Eq. 25) and λ_C = ρ_C σ (Eq. 33)."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from deepcam_jax._members import Record, Records, each_member, if_finite
from deepcam_jax.data.equations import NormalEquations, gather_equations
from deepcam_jax.data.scoring import psnrs, score_tiles
from deepcam_jax.data.tiles import Samples
from deepcam_jax.layerwise.synthesis import least_squares
from deepcam_jax.model.parameters import Layer, Layers, Parameters, Tensor
from deepcam_jax.recipes.batch import Recipes
from deepcam_jax.recipes.recipe import Recipe


def laplacian_scales(atoms: np.ndarray, patches: np.ndarray) -> np.ndarray:
    """σ: the mean absolute response of each atom, kept above zero."""
    return np.maximum(np.abs(atoms.reshape(len(atoms), -1) @ patches).mean(axis=1), 1e-12)


def _fit_in_turn(ipad: int, equations: NormalEquations, ridge: float) -> np.ndarray:
    """Fits the IPAD channels to the targets, and then any others to what is left."""
    first = least_squares(equations.channels(slice(ipad)), ridge)
    if ipad == equations.cross.shape[3]:
        return first
    explained = np.tensordot(first, equations.gram[:, :, :ipad, :, :, ipad:], axes=3)
    rest = equations.channels(slice(ipad, None))
    second = least_squares(rest._replace(cross=rest.cross - explained), ridge)
    return np.concatenate([first, second], axis=3)


def _search(
    stage: str,
    rhos: Sequence[float],
    candidate: Callable[[np.ndarray], Layer],
    layers: Layers,
    samples: Samples,
    recipes: Recipes[Recipe],
) -> tuple[np.ndarray, list[Records]]:
    """Each member's ρ: that with which a linear map of the output errs least (Eq. 26, 34)."""
    choices = np.array(rhos, np.float32)
    if len(rhos) == 1:
        return choices, []
    recipe, architecture, index = recipes.shared, recipes.shared.architecture, len(layers)
    tiles = score_tiles(getattr(samples, recipe.search_on), architecture.receptive_field)
    fit = functools.partial(_fit_in_turn, architecture.ipad_atoms[index])

    def score(rho: np.ndarray) -> np.ndarray:
        stack, window = (*layers, candidate(rho)), architecture.super_patch(index + 1)
        equations = gather_equations(stack, samples.training.draw, window, recipe.search_samples)
        return psnrs(Parameters(stack, each_member(fit, equations, recipes.column("ridge"))), tiles)

    def record(scores: list[float]) -> Record:
        facts = {"stage": stage, "layer": index + 1, "rhos": list(rhos), "psnr": scores}
        facts["chosen"] = rhos[int(np.argmax(scores))]
        search = f"the threshold search of layer {index + 1}"
        return if_finite(facts, scores, search, "raise the ridge")

    scores = np.stack([score(rho) for rho in choices[:, None]], axis=1)
    return choices[scores.argmax(axis=1)], [list(map(record, scores.tolist()))]


def _joined(ipad: Tensor, cad: Tensor) -> np.ndarray:
    return each_member(lambda *parts: np.concatenate(parts), ipad, cad)


def learn_thresholds(
    layers: Layers,
    ipad: np.ndarray,
    cad: np.ndarray,
    patches: np.ndarray,
    samples: Samples,
    recipes: Recipes[Recipe],
) -> tuple[Layer, list[Records]]:
    """The next layer, from its atoms. A threshold on the IPAD would not keep flat areas flat."""
    recipe = recipes.shared
    atoms = _joined(ipad, cad)
    scales = each_member(laplacian_scales, atoms, patches)
    ipad_scales, cad_scales = np.split(scales, [ipad.shape[1]], axis=1)

    def ipad_alone(rho: np.ndarray) -> Layer:
        return Layer(ipad, rho[:, None] / ipad_scales)

    ipad_rhos = (0.0,) if recipe.keep_flat else recipe.ipad_rhos
    ipad_rho, first = _search("ipad_thresholds", ipad_rhos, ipad_alone, layers, samples, recipes)

    def whole(rho: np.ndarray) -> Layer:
        return Layer(atoms, _joined(ipad_alone(ipad_rho).thresholds, rho[:, None] * cad_scales))

    cad_rho, second = _search("cad_thresholds", recipe.cad_rhos, whole, layers, samples, recipes)
    return whole(cad_rho), first + second
