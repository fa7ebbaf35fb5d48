"""Random pairs of low- and high-resolution tiles."""

import dataclasses
import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np

from deepcam_jax._parallel import host_map
from deepcam_jax.data.pool import Example, Pool, Pools
from deepcam_jax.data.simulator.exposures import random_exposure
from deepcam_jax.images import color, degradations, dihedral, resize
from deepcam_jax.model.architecture import margins
from deepcam_jax.model.context import Context, middle_and_others, with_neighbours
from deepcam_jax.model.forward import unshuffle
from deepcam_jax.model.measured.steps import MEASURING
from deepcam_jax.model.operations import box_mean
from deepcam_jax.model.preprocessing import Steps, fitted_steps, prepared_pair
from deepcam_jax.recipes.recipe import BaseRecipe

Pair = tuple[np.ndarray, np.ndarray]  # inputs and their targets, with channels last


class Tiles(NamedTuple):
    """Inputs with a margin of context, and the true sub-images of what lies within it.

    They are NumPy arrays when drawn, and JAX arrays inside a compiled step.
    """

    inputs: Any  # [inputs, count, side + field - 1, side + field - 1]
    targets: Any  # [outputs, count, side, side], with NaN where they are masked
    weights: Any = None  # the factor of each target's error

    def split(self, parts: int) -> list["Tiles"]:
        arrays = (np.array_split(array, parts, axis=-3) for array in self if array is not None)
        return [Tiles(*map(np.ascontiguousarray, some)) for some in zip(*arrays, strict=True)]

    def seen_by(self, field: int) -> "Tiles":
        """With only the margin that a smaller receptive field needs."""
        side = self.targets.shape[-1]
        start = margins(self.inputs.shape[-1] - side + 1)[0] - margins(field)[0]
        within = slice(start, start + side + field - 1)
        return Tiles(self.inputs[..., within, within], *self[1:])


def named_rng(seed: int, *names: object) -> np.random.Generator:
    """A stream for each use, so that no draw depends on what ran, or was resumed, before it."""
    return np.random.default_rng([seed, *(zlib.crc32(str(name).encode()) for name in names)])


@dataclasses.dataclass(frozen=True, eq=False)
class Sampler:
    """Cuts tiles from a pool at any offset, turns them, and makes any inputs that they lack."""

    pool: Pool
    recipe: BaseRecipe

    def changed(self, **keys: Any) -> "Sampler":
        return Sampler(self.pool, self.recipe.replace(**keys, match_noise=False))

    def draw(self, count: int, side: int, field: int, *stream: object) -> Tiles:
        """`count` tiles for a model of receptive field `field`. `stream` names the draw."""
        recipe, fold = self.recipe, self.recipe.folding
        rng = named_rng(recipe.sampling_seed, *stream)
        areas = self.pool.areas
        chosen = [self.pool.pieces[i] for i in rng.choice(len(areas), count, p=areas / areas.sum())]
        cut = self._made if chosen[0].input is None else self._stored
        cut = self._simulated if recipe.sensor_noise else cut
        before, after = (margin * fold for margin in margins(field))
        return as_tiles(*cut(chosen, before, side * fold, after, rng), recipe, before)

    def _made(
        self, pieces: list[Example], before: int, side: int, after: int, rng: np.random.Generator
    ) -> Pair:
        """Inputs and targets as [count, height, width, channels]. Sizes are in input pixels."""
        recipe, scale, count = self.recipe, self.recipe.scale, len(pieces)
        before, after = before + resize.KERNEL_RADIUS, after + resize.KERNEL_RADIUS
        offsets = np.arange(-before * scale, (side + after) * scale)
        places = (self._place(piece, side * scale, rng) for piece in pieces)
        truth = color.to_float(np.stack([_crop(one.target, at, offsets) for one, at in places]))
        for low, high in ((1, recipe.max_contrast), (recipe.min_contrast, 1)):
            if low < high:
                gains = rng.uniform(low, high, (count, 1, 1, 1)).astype(np.float32)
                truth = (truth - 0.5) * gains + 0.5
        small = degradations.degrade(truth.transpose(1, 2, 0, 3), scale, recipe.degradation, rng)
        within = slice(resize.KERNEL_RADIUS, -resize.KERNEL_RADIUS)
        core = slice(before * scale, (before + side) * scale)
        return small[within, within].transpose(2, 0, 1, 3), truth[:, core, core]

    def _simulated(
        self, pieces: list[Example], before: int, side: int, after: int, rng: np.random.Generator
    ) -> Pair:
        """Each exposure gives two tiles, one of them turned, since it costs as much as a step."""
        offsets, core = np.arange(-before, side + after), slice(before, before + side)
        seeds = rng.spawn(-(-len(pieces) // 2))

        def tiles(index: int) -> list[Pair]:
            piece, corner = self._place(pieces[index], side, rng := seeds[index])
            x, y = simulated(rng, _crop(piece.target, corner, offsets), self.recipe)
            symmetries = dihedral.UNTURNED, rng.choice([0, 2, 5, 7])
            return [(dihedral.turned(x, k), dihedral.turned(y, k)[core, core]) for k in symmetries]

        made = [pair for some in host_map(tiles, range(len(seeds))) for pair in some]
        inputs, targets = zip(*(made[i] for i in rng.permutation(len(pieces))), strict=True)
        return np.stack(inputs), np.stack(targets)

    def _stored(
        self, pieces: list[Example], before: int, side: int, after: int, rng: np.random.Generator
    ) -> Pair:
        scale, count, tiles = self.recipe.scale, len(pieces), list[Example]()
        wide = np.arange(-before, side + after)
        # Local steps change a target where they change its input, so they need it as wide.
        start = before if self.recipe.one_sided else 0
        core = wide if self.recipe.one_sided else np.arange(side * scale)
        while len(tiles) < count:
            piece, corner = self._place(pieces[len(tiles)], side, rng)
            for one, at in self._with_targets(piece, corner, wide, rng)[: count - len(tiles)]:
                inputs, *others = (_crop(x, at, wide) for x in (one.coarse, *one.others))
                tiles.append(
                    Example(inputs, _crop(one.target, at * scale, core), one.steps, tuple(others))
                )

        def together(some: list[Example]) -> Pair:
            arrays = map(
                np.stack, zip(*((x.coarse, x.target, *x.others) for x in some), strict=True)
            )
            local = self.recipe.steps_on_planes if self.recipe.one_sided else ()
            return _prepared((*(some[0].steps or self.pool.steps), *local), *arrays)

        x, y = _joined(
            map(together, [[x] for x in tiles] if any(x.steps for x in tiles) else [tiles])
        )
        each = len(x) // count  # where the steps part the channels, one stands for its tile
        chosen = np.arange(count) * each + rng.integers(each, size=count)
        return x[chosen], y[chosen, start : start + side * scale, start : start + side * scale]

    def _with_targets(
        self, piece: Example, corner: np.ndarray, offsets: np.ndarray, rng: np.random.Generator
    ) -> list[tuple[Example, np.ndarray]]:
        """What any objective makes of the part that a tile needs, with the corner within that.

        It comes before the mirroring, or a target could be read from its reflection.
        """
        if self.pool.objective is None or piece.noise is None:
            return [(piece, corner)]
        starts = np.maximum(corner + offsets[0], 0)
        part, made = piece.part(*map(slice, starts, corner + offsets[-1] + 1)), []
        for window, target in self.pool.objective(part.window, piece.noise, rng):
            inputs, others = middle_and_others(list(window[..., None]))
            made.append((Example(inputs, target[..., None], piece.steps, others), corner - starts))
        return made

    def _place(
        self, piece: Example, core: int, rng: np.random.Generator
    ) -> tuple[Example, np.ndarray]:
        """The piece, turned; and the top left of a core of this side."""
        turn, *shares = rng.random(3)
        if self.recipe.flips:
            chosen = self.pool.symmetries[int(turn * len(self.pool.symmetries))]
            piece = piece.map(lambda pixels: dihedral.turned(pixels, chosen))
        room = np.maximum(np.subtract(piece.coarse.shape[:2], core - 1), 1)
        return piece, (room * shares).astype(int)


def simulated(rng: np.random.Generator, photograph: np.ndarray, recipe: BaseRecipe) -> Pair:
    """A random exposure the size of a square photograph, as the network takes it, and its truth."""
    steps = MEASURING if recipe.measure_noise else recipe.steps_on_planes
    scene = color.to_float(photograph)[..., 0]
    window, truth = random_exposure(rng, scene, recipe.neighbours.count)
    noisy, others = middle_and_others(list(window[:, None, ..., None]))
    (inputs,), (targets,) = _prepared(steps, noisy, truth[None, ..., None], *others)
    gain = 0.2 / (inputs[..., 0].std() or 1) if recipe.one_sided else 1
    return inputs * gain, targets * gain


def as_tiles(inputs: np.ndarray, targets: np.ndarray, recipe: BaseRecipe, margin: int) -> Tiles:
    """From [count, height, width, channels]. Inputs begin `margin` pixels before their targets."""
    fold = recipe.folding
    if recipe.measure_noise and inputs.shape[3] == 1:  # its source has not measured it
        inputs, targets = _prepared(MEASURING, inputs, targets)
    # A flat model is indifferent to the level, and float32 sums are better without it.
    if recipe.keep_flat:
        image = inputs[..., : targets.shape[3]]  # a view, without any guides
        level = image.mean(axis=(1, 2), keepdims=True)
        image -= level
        targets = targets - level
    arrays = [unshuffle(inputs, fold), unshuffle(targets, fold * recipe.scale)]
    if getattr(recipe, "loss", None) == "relative":
        core = slice(margin, margin + targets.shape[1])
        arrays += [unshuffle(relative_weights(inputs[:, core, core, :1], targets), fold)]
    return Tiles(*map(np.ascontiguousarray, arrays))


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


def relative_weights(inputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """One over the local deviation of the noise, so that a bright bead outvotes nothing dim.

    Some of the contrast counts as noise: in a clean tile, enough that the last trace of a change is
    not worth a model's effort. The scale puts the floor of `log_error` 20 dB under the noise.
    """
    noise = np.square(inputs - targets)
    contrast = box_mean(np.square(targets - box_mean(targets, 9)), 9)
    usual_noise, usual_contrast = (x.mean((1, 2), keepdims=True) for x in (noise, contrast**0.5))
    share = np.where(usual_noise > 0, 0.02, 0.5).astype("f")
    contrast += usual_contrast**2 * np.where(usual_noise > 0, 0.02, 1).astype("f")
    return np.sqrt(2e-3 / (box_mean(noise, 9) + usual_noise + share * contrast + 1e-12))


def _joined(pairs: Iterable[Pair]) -> Pair:
    inputs, targets = map(np.concatenate, zip(*pairs, strict=True))
    return inputs, targets


def _crop(pixels: np.ndarray, corner: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The square at `offsets` from a corner, mirrored beyond the edges."""
    (top, left), size = corner + offsets[0], len(offsets)
    if min(top, left) >= 0 and top + size <= pixels.shape[0] and left + size <= pixels.shape[1]:
        return pixels[top : top + size, left : left + size]
    rows, columns = (resize.mirror(corner[axis] + offsets, pixels.shape[axis]) for axis in (0, 1))
    return pixels[rows[:, None], columns]


class Samples(NamedTuple):
    """Where a run's tiles come from."""

    training: Sampler
    held_out: Sampler

    @classmethod
    def of(cls, pools: Pools, recipe: BaseRecipe) -> Self:
        return cls(Sampler(pools.training, recipe), Sampler(pools.held_out, recipe))
