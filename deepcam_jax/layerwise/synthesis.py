"""The synthesis dictionary: D = Y Xᵀ (X Xᵀ)⁻¹ (Eq. 35), from the normal equations."""

import contextlib

import numpy as np
import scipy.linalg

from deepcam_jax._members import Record, Records, each_member, if_finite, members
from deepcam_jax.data.equations import NormalEquations, gather_equations
from deepcam_jax.data.scoring import psnrs, score_tiles
from deepcam_jax.data.tiles import Samples
from deepcam_jax.model.flatness import channel_gains
from deepcam_jax.model.forward import reach
from deepcam_jax.model.parameters import Layers, Parameters
from deepcam_jax.recipes.batch import Recipes
from deepcam_jax.recipes.recipe import Recipe


def solve_ridge(gram: np.ndarray, right_sides: np.ndarray, ridge: float) -> np.ndarray:
    """(G + ridge · I)⁻¹ B in float64, or NaN. A trace of ridge covers the float32 sums in G."""
    for trace in (1e-6, 1e-5, 1e-4):
        system = np.array(gram, np.float64)
        system.flat[:: len(system) + 1] += ridge + trace * np.diag(gram) + 1e-30
        with contextlib.suppress(np.linalg.LinAlgError, ValueError):
            factor = scipy.linalg.cho_factor(system.T, overwrite_a=True)
            return scipy.linalg.cho_solve(factor, right_sides, check_finite=False)
    return np.full(right_sides.shape, np.nan)


def least_squares(
    equations: NormalEquations, ridge: float, gains: np.ndarray | None = None
) -> np.ndarray:
    """The best atoms. Given the channels' `gains`, the best that pass on a constant colour."""
    shape = equations.cross.shape
    cross = equations.cross.reshape(shape[0], -1)
    gram = equations.gram.reshape(cross.shape[1], -1)
    if gains is None or not gains.any():
        return solve_ridge(gram, cross.T, ridge).T.reshape(shape).astype(np.float32)
    constants = np.tile(gains, shape[1] * shape[2])
    solved = solve_ridge(gram, np.vstack([cross, constants]).T, ridge).T
    atoms, corrections = np.split(solved, [len(cross)])
    if np.isfinite(solved).all():
        wanted = np.eye(len(gains)).repeat(len(cross) // len(gains), axis=0)
        multipliers = (wanted - atoms @ constants.T) @ np.linalg.pinv(corrections @ constants.T)
        atoms = atoms + multipliers @ corrections
    return atoms.reshape(shape).astype(np.float32)


def learn_synthesis(
    layers: Layers, samples: Samples, recipes: Recipes[Recipe]
) -> tuple[Parameters, list[Records]]:
    """The whole model of each member, and its held-out score."""
    recipe, architecture = recipes.shared, recipes.shared.architecture

    def solve(layers: Layers, equations: NormalEquations, ridge: float) -> np.ndarray:
        gains = channel_gains(layers, architecture) if recipe.keep_flat else None
        return least_squares(equations, ridge, gains)

    draw = samples.training.draw
    equations = gather_equations(layers, draw, recipe.synthesis_size, recipe.synthesis_samples)
    synthesis = each_member(solve, layers, equations, recipes.column("ridge"))
    parameters = Parameters(tuple(layers), synthesis)
    return parameters, scored(parameters, samples, {"stage": "synthesis"}, "raise the ridge")


def scored(parameters: Parameters, samples: Samples, record: Record, cure: str) -> list[Records]:
    """`record`, with the held-out score of each member's whole model."""
    field = reach(parameters.layers) + parameters.synthesis.shape[-2]
    scores = psnrs(parameters, score_tiles(samples.held_out, field))
    records = [
        if_finite(record | {"held_out_psnr": float(score)}, (own, score), "the synthesis", cure)
        for own, score in members((parameters, scores))
    ]
    return [records]
