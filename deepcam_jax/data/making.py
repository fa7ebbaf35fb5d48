"""The ways in which patches become pairs: as they are given, degraded, or simulated."""

import numpy as np

from deepcam_jax._parallel import host_map
from deepcam_jax.data.pool import Example, Pair, Patch
from deepcam_jax.data.simulator.exposures import random_exposure
from deepcam_jax.data.simulator.fields import Rng
from deepcam_jax.images import color, degradations, dihedral, resize
from deepcam_jax.model.context import Context, middle_and_others, with_neighbours
from deepcam_jax.model.measured.steps import MEASURING
from deepcam_jax.model.preprocessing import Steps, fitted_steps, prepared_pair
from deepcam_jax.recipes.recipe import BaseRecipe


def _crop(pixels: np.ndarray, corner: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The square at `offsets` from a corner, mirrored beyond the edges."""
    (top, left), size = corner + offsets[0], len(offsets)
    if min(top, left) >= 0 and top + size <= pixels.shape[0] and left + size <= pixels.shape[1]:
        return pixels[top : top + size, left : left + size]
    rows, columns = (resize.mirror(corner[axis] + offsets, pixels.shape[axis]) for axis in (0, 1))
    return pixels[rows[:, None], columns]


def _prepared(steps: Steps, inputs: np.ndarray, targets: np.ndarray, *others: np.ndarray) -> Pair:
    """Any step that has still to be fitted is fitted to each of these inputs."""
    inputs, targets = color.to_float(inputs), color.to_float(targets)
    steps = fitted_steps(steps, lambda: inputs)
    if others and not any(isinstance(step, Context) for step in steps):
        steps = (*steps, Context(len(others) // 2))
    inputs, targets = prepared_pair(
        with_neighbours(steps, list(map(color.to_float, others))), inputs, targets
    )
    return inputs.astype("f"), targets.astype("f")


def given(patches: list[Patch], recipe: BaseRecipe, rng: Rng, steps: Steps = ()) -> Pair:
    """From examples that have inputs. `steps` prepare those that have none of their own."""
    (*_, side, before, _), wide, scale = patches[0], patches[0].offsets, recipe.scale
    # Local steps change a target where they change its input, so they need it as wide.
    start, core = (before, wide) if recipe.one_sided else (0, np.arange(side * scale))
    local = recipe.steps_on_planes if recipe.one_sided else ()

    def cropped(example: Example, corner: np.ndarray) -> list[np.ndarray]:
        inputs, *others = (_crop(x, corner, wide) for x in (example.coarse, *example.others))
        return [inputs, _crop(example.target, corner * scale, core), *others]

    def together(some: list[Patch]) -> Pair:
        arrays = zip(*(cropped(patch.example, patch.corner) for patch in some), strict=True)
        return _prepared((*(some[0].example.steps or steps), *local), *map(np.stack, arrays))

    are_apart = any(patch.example.steps for patch in patches)
    pairs = map(together, [[patch] for patch in patches] if are_apart else [patches])
    inputs, targets = map(np.concatenate, zip(*pairs, strict=True))
    each = len(inputs) // len(patches)  # where the steps part the channels, one stands for all
    chosen = np.arange(len(patches)) * each + rng.integers(each, size=len(patches))
    within = slice(start, start + side * scale)
    pair = inputs[chosen], targets[chosen, within, within]
    is_unmeasured = recipe.measure_noise and inputs.shape[3] == 1
    return _prepared(MEASURING, *pair) if is_unmeasured else pair


def degraded(patches: list[Patch], recipe: BaseRecipe, rng: Rng) -> Pair:
    """From originals, which are shrunk, made noisy and compressed as the recipe says."""
    (*_, side, before, after), scale, radius = patches[0], recipe.scale, resize.KERNEL_RADIUS
    offsets = np.arange(-(before + radius) * scale, (side + after + radius) * scale)
    truth = color.to_float(np.stack([_crop(x.example.target, x.corner, offsets) for x in patches]))
    for low, high in ((1, recipe.max_contrast), (recipe.min_contrast, 1)):
        if low < high:
            gains = rng.uniform(low, high, (len(patches), 1, 1, 1)).astype(np.float32)
            truth = (truth - 0.5) * gains + 0.5
    small = degradations.degrade(truth.transpose(1, 2, 0, 3), scale, recipe.degradation, rng)
    core = slice((before + radius) * scale, (before + radius + side) * scale)
    pair = small[radius:-radius, radius:-radius].transpose(2, 0, 1, 3), truth[:, core, core]
    return _prepared(MEASURING, *pair) if recipe.measure_noise else pair


def exposure(rng: Rng, photograph: np.ndarray, recipe: BaseRecipe) -> Pair:
    """A random exposure the size of a square photograph, as the network takes it, and its truth."""
    steps = MEASURING if recipe.measure_noise else recipe.steps_on_planes
    scene = color.to_float(photograph)[..., 0]
    window, truth = random_exposure(rng, scene, recipe.neighbours.count)
    noisy, others = middle_and_others(list(window[:, None, ..., None]))
    (inputs,), (targets,) = _prepared(steps, noisy, truth[None, ..., None], *others)
    gain = 0.2 / (inputs[..., 0].std() or 1) if recipe.one_sided else 1
    return inputs * gain, targets * gain


def simulated(patches: list[Patch], recipe: BaseRecipe, rng: Rng) -> Pair:
    """From originals, by the simulator. An exposure costs as much as a step, so it serves twice."""

    def both(job: tuple[Patch, Rng]) -> list[Pair]:
        (patch, rng), core = job, slice(job[0].before, -job[0].after or None)
        x, y = exposure(rng, _crop(patch.example.target, patch.corner, patch.offsets), recipe)
        symmetries = dihedral.UNTURNED, int(rng.choice([0, 2, 5, 7]))
        return [(dihedral.turned(x, k), dihedral.turned(y, k)[core, core]) for k in symmetries]

    jobs = list(zip(patches[::2], rng.spawn(len(patches)), strict=False))
    made = [pair for some in host_map(both, jobs) for pair in some]
    inputs, targets = zip(*(made[i] for i in rng.permutation(len(patches))), strict=True)
    return np.stack(inputs), np.stack(targets)
