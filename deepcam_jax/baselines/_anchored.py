"""ANR and A+: Timofte, De Smet and Van Gool (2013, 2014). A regressor for each atom of SC."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from itertools import starmap
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from deepcam_jax.baselines import _patches, _sparse_coding
from deepcam_jax.layerwise.synthesis import solve_ridge

_A_PLUS_ZOOMS = tuple(0.98**power for power in range(12))


def _regressor(features: np.ndarray, details: np.ndarray, ridge: float) -> np.ndarray:
    features = features.astype(np.float64)
    return solve_ridge(features.T @ features, features.T @ details, ridge)


def learn_anr(
    images: Sequence[np.ndarray], scale: int, seed: int, neighbours: int = 40, **sizes: Any
) -> dict[str, np.ndarray]:
    """Each regressor comes from the atoms most correlated with its own."""
    arrays = _sparse_coding.learn(images, scale, seed, **sizes)
    atoms, outputs = arrays["atoms"], arrays.pop("output_atoms")
    nearest = np.argsort(-np.abs(atoms @ atoms.T), axis=1)[:, :neighbours]
    arrays["regressors"] = np.stack([_regressor(atoms[i], outputs[i], 0.01) for i in nearest])
    return arrays


def _nearest_samples(atoms: np.ndarray, samples: np.ndarray, count: int) -> Iterator[np.ndarray]:
    for block in np.array_split(atoms, -(-len(atoms) // 16)):
        for closeness in block @ samples.T:
            # The best of a subset bounds the best of all, and leaves far fewer to sort.
            subset = closeness[: max(len(closeness) // 16, count)]
            candidates = np.flatnonzero(closeness >= np.sort(subset)[-count:][0])
            yield candidates[np.argsort(closeness[candidates])[-count:]]


def learn_a_plus(
    images: Sequence[np.ndarray],
    scale: int,
    seed: int,
    neighbours: int = 2048,
    regression_samples: int = 5_000_000,
    **sizes: Any,
) -> dict[str, np.ndarray]:
    """Each regressor comes from the training samples nearest its atom."""
    arrays = _sparse_coding.learn(images, scale, seed, **sizes)
    del arrays["output_atoms"]

    def normalised(features: np.ndarray, details: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        features = features @ arrays["pca"]
        norms = np.linalg.norm(features, axis=1, keepdims=True)
        return features / np.maximum(norms, 1e-12), details / np.where(norms < 0.1, 1, norms)

    pairs = _patches.training_pairs(images, scale, _A_PLUS_ZOOMS, regression_samples, seed)
    features, details = map(np.concatenate, zip(*starmap(normalised, pairs), strict=True))
    nearest = _nearest_samples(arrays["atoms"], features, neighbours)
    arrays["regressors"] = np.stack([_regressor(features[i], details[i], 0.1) for i in nearest])
    return arrays


@jax.jit
def _details(atoms: Array, regressors: Array, features: Array) -> Array:
    anchors = jnp.argmax(jnp.abs(features @ atoms.T), axis=1)
    return jnp.einsum("ni,nio->no", features, regressors[anchors])


def upscale(arrays: Mapping[str, np.ndarray], luma: np.ndarray, scale: int) -> np.ndarray:
    details = functools.partial(_details, *jax.device_put((arrays["atoms"], arrays["regressors"])))
    return _patches.add_details(luma, scale, arrays["pca"], details)
