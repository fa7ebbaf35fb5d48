"""SC: Zeyde, Elad and Protter (2010). K-SVD on gradient features, and least squares to details."""

import functools
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from deepcam_jax.baselines import _patches
from deepcam_jax.layerwise.synthesis import solve_ridge

_NONZEROS = 3
_PCA_ENERGY = 0.999


@jax.jit
def matching_pursuit(
    atoms: Float[Array, "m n"], signals: Float[Array, "N n"]
) -> tuple[Int[Array, "N 3"], Float[Array, "N 3"]]:
    """Orthogonal matching pursuit: the atoms chosen for each signal, and their coefficients."""
    residuals, chosen = signals, []
    for count in range(1, _NONZEROS + 1):
        chosen.append(jnp.argmax(jnp.abs(residuals @ atoms.T), axis=1))
        basis = atoms[jnp.stack(chosen, axis=1)]
        # The ridge covers a zero residual, for which the same atom is chosen again.
        gram = basis @ basis.mT + 1e-6 * jnp.eye(count)
        weights = jnp.linalg.solve(gram, basis @ signals[..., None])
        residuals = signals - jnp.sum(weights * basis, axis=1)
    return jnp.stack(chosen, axis=1), weights[..., 0]


def _codes(atoms: np.ndarray, signals: np.ndarray) -> scipy.sparse.csc_array:
    chunks = _patches.in_chunks(functools.partial(matching_pursuit, atoms), signals)
    chosen, weights = (np.concatenate(part)[: len(signals)] for part in zip(*chunks, strict=True))
    rows = np.repeat(np.arange(len(signals)), _NONZEROS)
    shape = len(signals), len(atoms)
    return scipy.sparse.csc_array((weights.ravel(), (rows, chosen.ravel())), shape)


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), 1e-12)


def k_svd(signals: np.ndarray, count: int, iterations: int, seed: int) -> np.ndarray:
    """K-SVD with one power iteration an atom. An unused atom becomes a badly fitted signal."""
    energies = np.sum(signals**2, axis=1)
    candidates = np.flatnonzero(energies > 1e-3 * energies.mean())
    starts = np.random.default_rng(seed).choice(candidates, count, replace=len(candidates) < count)
    atoms = _unit(signals[starts])
    for _ in range(iterations):
        codes = _codes(atoms, signals)
        residuals = signals - codes @ atoms
        worst = np.argsort(-np.sum(residuals**2, axis=1))
        for atom in range(count):
            span = slice(*codes.indptr[atom : atom + 2])
            users, weights = codes.indices[span], codes.data[span]
            if not weights.any():
                atoms[atom] = _unit(signals[worst[atom % len(worst)]])
                continue
            targets = residuals[users] + np.outer(weights, atoms[atom])
            atoms[atom] = _unit(weights @ targets)
            residuals[users] = targets - np.outer(targets @ atoms[atom], atoms[atom])
    return atoms


def learn(
    images: Sequence[np.ndarray],
    scale: int,
    seed: int,
    atoms: int = 1024,
    samples: int = 300_000,
    iterations: int = 20,
) -> dict[str, np.ndarray]:
    pairs = _patches.training_pairs(images, scale, (1.0,), samples, seed)
    features, details = map(np.concatenate, zip(*pairs, strict=True))
    energies, directions = np.linalg.eigh(features.T.astype(np.float64) @ features)
    is_kept = np.cumsum(energies) >= (1 - _PCA_ENERGY) * energies.sum()
    pca = directions[:, is_kept].astype(np.float32)
    dictionary = k_svd(features @ pca, atoms, iterations, seed)
    codes = _codes(dictionary, features @ pca).astype(np.float64)
    outputs = solve_ridge((codes.T @ codes).toarray(), codes.T @ details, 1e-8)
    return {"pca": pca, "atoms": dictionary, "output_atoms": outputs}


@jax.jit
def _details(atoms: Array, output_atoms: Array, features: Array) -> Array:
    chosen, weights = matching_pursuit(atoms, features)
    return jnp.sum(weights[..., None] * output_atoms[chosen], axis=1)


def upscale(arrays: Mapping[str, np.ndarray], luma: np.ndarray, scale: int) -> np.ndarray:
    details = functools.partial(_details, arrays["atoms"], arrays["output_atoms"])
    return _patches.add_details(luma, scale, arrays["pca"], details)
