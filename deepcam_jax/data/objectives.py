"""Self-supervised objectives: Noise2Void, Recorrupted-to-Recorrupted, and simulated noise.

Each takes a window, [slices, height, width], and gives new windows with a target for their middle
slice. The noise of a target is independent of its window's, so on average the squared error is the
one against the truth, plus a constant. A target is NaN where it says nothing.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from deepcam_jax.data import making
from deepcam_jax.data.pool import Example, Pair, Patch
from deepcam_jax.images.noise_model import NoiseModel
from deepcam_jax.model.context import middle_and_others
from deepcam_jax.model.operations import box_mean
from deepcam_jax.recipes.recipe import BaseRecipe

Made = list[tuple[np.ndarray, np.ndarray]]
Objective = Callable[[np.ndarray, NoiseModel, np.random.Generator], Made]

ADDED_NOISE = 0.25  # α
_MASK_SPACING, _MASKED_SHARE, _SHARED_BY_FRAMES = 3, 0.7, 0.15
_AROUND = np.delete(np.array(list(np.ndindex(3, 3))) - 1, 4, axis=0)


def masked(window: np.ndarray, noise: NoiseModel, rng: np.random.Generator) -> Made:
    """Some pixels are hidden behind a neighbour's value, and are the targets (Krull et al., 2019).

    It holds for noise of any strength and distribution. Pixels that share a target's noise are
    hidden with it, which costs much detail unless there are other slices to see.
    """
    middle, size, reach = len(window) // 2, np.array(window.shape[1:]), noise.reach
    spacing = _MASK_SPACING * (reach + 1)
    grid = map(np.arange, rng.integers(spacing), size, spacing)
    places = np.stack(np.meshgrid(*grid), axis=2).reshape(-1, 2)
    places = places[rng.random(len(places)) < _MASKED_SHARE]
    steps = rng.choice(_AROUND, len(places)) * (2 * reach + 1)
    steps = np.where((places + steps >= reach) & (places + steps < size - reach), steps, -steps)
    holes = places[:, None] + np.array(list(np.ndindex(*2 * reach + 1))) - reach
    holes, sources = (
        places.clip(0, size - 1).reshape(-1, 2) for places in (holes, holes + steps[:, None])
    )
    hidden = slice(None) if noise.between_frames[1:].max() > _SHARED_BY_FRAMES else middle
    inputs, target = window.copy(), np.full(size, np.nan, np.float32)
    inputs[hidden, *holes.T] = window[hidden, *sources.T]
    target[*places.T] = window[middle, *places.T]
    return [(inputs, target)]


def recorrupted(window: np.ndarray, noise: NoiseModel, rng: np.random.Generator) -> Made:
    """From y + αn to y - n / α, where n is new noise like the measured (Pang et al., 2021).

    It gives both signs of n, since the large errors that n / α brings to the two cancel. Their mean
    is then close to Stein's unbiased estimate of the risk. It holds only while the model cannot
    tell n from the real noise. It learns to, if that is a few distinct counts or has been filtered.
    """
    # Shot noise is skewed. A variance that takes just under half of a pixel's own noise makes up
    # for that. With all of it, a model could lower this loss without lowering its error.
    levels = 0.35 * window + 0.65 * box_mean(window[..., None], 3)[..., 0]
    added, middle = noise.draw(levels, rng), len(window) // 2
    return [
        (window + ADDED_NOISE * n, window[middle] - n[middle] / ADDED_NOISE)
        for n in (added, -added)
    ]


def simulated(window: np.ndarray, noise: NoiseModel, rng: np.random.Generator) -> Made:
    """From a window that the shipped model has restored, under new noise, back to that window.

    It never sees the real noise, so a poor imitation of that cannot be exploited.
    """
    return [(window + noise.draw(window, rng), window[len(window) // 2])]


def self_supervised(
    objective: Objective, patches: list[Patch], recipe: BaseRecipe, rng: np.random.Generator
) -> Pair:
    """Pairs by an objective. It comes before any mirroring, which would give its targets away."""

    def made_from(patch: Patch) -> Iterator[Patch]:
        example, corner, offsets = patch.example, patch.corner, patch.offsets
        assert example.noise is not None
        starts = np.maximum(corner + offsets[0], 0)
        part = example.part(*map(slice, starts, corner + offsets[-1] + 1))
        for window, target in objective(part.window, example.noise, rng):
            inputs, others = middle_and_others(list(window[..., None]))
            made = Example(inputs, target[..., None], example.steps, others)
            yield patch._replace(example=made, corner=corner - starts)

    made = itertools.chain.from_iterable(map(made_from, patches))
    return making.given(list(itertools.islice(made, len(patches))), recipe, rng)


OBJECTIVES: dict[str, Objective] = {
    objective.__name__: objective for objective in (masked, recorrupted, simulated)
}
