"""The soft thresholds of a layer: λ_I = ρ_I / σ and λ_C = ρ_C σ, with each ρ found by search."""

from collections.abc import Callable, Sequence

import numpy as np

from deepcam_jax.layerwise.synthesis import least_squares
from deepcam_jax.model.parameters import Layer, Parameters
from deepcam_jax.recipes.recipe import Recipe
from deepcam_jax.samples.context import Context, check_finite
from deepcam_jax.samples.equations import gather_equations
from deepcam_jax.samples.moments import NormalEquations


def laplacian_scales(atoms: np.ndarray, patches: np.ndarray) -> np.ndarray:
    """σ: the mean absolute response of each atom, kept above zero."""
    return np.maximum(np.abs(atoms.reshape(len(atoms), -1) @ patches).mean(axis=1), 1e-12)


def _fit_in_turn(equations: NormalEquations, ipad: int, ridge: float) -> np.ndarray:
    """Fits the IPAD channels to the targets, and then any others to what is left."""
    first = least_squares(equations.channels(slice(ipad)), ridge)
    if ipad == equations.cross.shape[3]:
        return first
    explained = np.tensordot(first, equations.gram[:, :, :ipad, :, :, ipad:], axes=3)
    rest = equations.channels(slice(ipad, None))
    second = least_squares(rest._replace(cross=rest.cross - explained), ridge)
    return np.concatenate([first, second], axis=3)


def _search(
    context: Context[Recipe],
    stage: str,
    layers: Sequence[Layer],
    rhos: Sequence[float],
    candidate: Callable[[float], Layer],
) -> float:
    """The ρ with which a linear map of the layer's output on a super-patch errs least."""
    if len(rhos) == 1:
        return rhos[0]
    recipe, index = context.recipe, len(layers)
    architecture = recipe.architecture
    context.announce(f"layer {index + 1}: thresholds")
    scores = []
    for rho in rhos:
        stack = (*layers, candidate(rho))
        window = architecture.super_patch(index + 1)
        equations = gather_equations(context, stack, window, recipe.search_samples)
        fitted = _fit_in_turn(equations, architecture.ipad_atoms[index], recipe.ridge)
        scores.append(
            context.psnr(
                Parameters(stack, fitted),
                architecture.receptive_field,
                held_out=recipe.search_on == "held_out",
            )
        )
    check_finite(scores, f"the threshold search of layer {index + 1}", "raise the ridge")
    best = rhos[int(np.argmax(scores))]
    context.record(stage, layer=index + 1, rhos=list(rhos), psnr=scores, chosen=best)
    return best


def with_thresholds(
    context: Context[Recipe], layers: Sequence[Layer], atoms: np.ndarray, patches: np.ndarray
) -> Layer:
    """The next layer, from its atoms. A threshold on the IPAD would not keep flat areas flat."""
    recipe = context.recipe
    ipad = recipe.architecture.ipad_atoms[len(layers)]
    ipad_scales, cad_scales = np.split(laplacian_scales(atoms, patches), [ipad])
    ipad_rho = _search(
        context,
        "ipad_thresholds",
        layers,
        (0.0,) if recipe.keep_flat else recipe.ipad_rhos,
        lambda rho: Layer(atoms[:ipad], rho / ipad_scales),
    )

    def whole(cad_rho: float) -> Layer:
        return Layer(atoms, np.concatenate([ipad_rho / ipad_scales, cad_rho * cad_scales]))

    return whole(_search(context, "cad_thresholds", layers, recipe.cad_rhos, whole))
