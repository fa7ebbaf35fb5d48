"""This project's extension: fits a layer's CAD atoms and thresholds to the residual.

The residual is what the best linear filter leaves, since the IPADs carry that filter's input to the
synthesis in any case. A small linear head reads the layer, and is then thrown away. Earlier layers
and the IPAD stay as they are, so no gradient crosses a layer.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from deepcam_jax._members import each_member, member, members, shared
from deepcam_jax._progress import Records, if_finite
from deepcam_jax.descent import coordinates, loop
from deepcam_jax.layerwise.synthesis import least_squares
from deepcam_jax.model.convolution import Features, correlate
from deepcam_jax.model.flatness import channel_gains, with_gain
from deepcam_jax.model.forward import analyse, predict, reach
from deepcam_jax.model.parameters import Layer, Parameters
from deepcam_jax.recipes.batch import Recipes
from deepcam_jax.recipes.recipe import Recipe
from deepcam_jax.samples.equations import gather_equations
from deepcam_jax.samples.moments import NormalEquations
from deepcam_jax.samples.tiles import Sampler, Tiles

_TILE_SIDE = 24
_THRESHOLD_RATE = 3.0


def _place(
    offsets: tuple[jax.Array, ...], constants: tuple[coordinates.Frames, jax.Array], ipad: int
) -> Parameters:
    frames, gains = constants
    ((atoms, thresholds),), head = coordinates.place(offsets, frames)
    atoms = jnp.concatenate([atoms[:ipad], with_gain(atoms[ipad:], gains)])
    return Parameters((Layer(atoms, thresholds),), head)


def _predict(model: tuple[tuple[Layer, ...], Parameters], inputs: Features) -> Features:
    earlier, fitted = model
    return predict(fitted, analyse(earlier, inputs))


def _residual_draw(sampler: Sampler, recipe: Recipe) -> Callable[..., Tiles]:
    """As `sampler.draw`, with the best linear filter's prediction taken from the targets."""
    size = recipe.architecture.receptive_field
    equations = member(gather_equations((), sampler.draw, size, recipe.search_samples))
    linear = least_squares(equations, 1e-8)

    def draw(count: int, side: int, field: int, *stream: object) -> Tiles:
        tiles = sampler.draw(count, side, max(size, field), *stream)
        prediction = np.asarray(correlate(tiles.seen_by(size).inputs, linear))
        return Tiles(tiles.seen_by(field).inputs, tiles.targets - prediction)

    return draw


def _frames(
    recipe: Recipe, layers: Sequence[Layer], patches: np.ndarray, head: NormalEquations
) -> tuple[coordinates.Frames, np.ndarray]:
    """The coordinates of the last layer and of its head; and the gains of that layer's input."""
    *earlier, layer = layers
    ipad_atoms = recipe.architecture.ipad_atoms
    gram = patches.astype(np.float64) @ patches.T / patches.shape[1]
    frames = (
        *coordinates.whitened_layer_frames(
            ipad_atoms[len(earlier)], 0, layer, gram, _THRESHOLD_RATE
        ),
        coordinates.whitened_synthesis_frame(least_squares(head, 1e-6), head.gram),
    )
    return frames, channel_gains(earlier, recipe.architecture) * recipe.keep_flat


def fit_to_residual(
    layers: Sequence[Layer],
    layer: Layer,
    patches: np.ndarray,
    sampler: Sampler,
    recipes: Recipes[Recipe],
) -> tuple[Layer, list[Records]]:
    """Improves `layer`, which comes after `layers`, given its input patches as columns."""
    recipe, index, stack = recipes.shared, len(layers), (*layers, layer)
    size = recipe.synthesis_size if len(stack) == recipe.architecture.depth else recipe.head_size
    draw = _residual_draw(sampler, recipe)
    head = gather_equations(stack, draw, size, recipe.search_samples)
    constants = each_member(functools.partial(_frames, recipe), stack, patches, head)

    def draw_block(count: int, block: int) -> Tiles:
        return shared(draw(count, _TILE_SIDE, reach(stack) + size, "fit", index, block))

    task = loop.Task(_place, _predict, (recipe.architecture.ipad_atoms[index],))
    state = loop.init(task, coordinates.zero_offsets(constants[0]), constants)
    constants, earlier = jax.device_put((constants, tuple(layers)))
    batches = loop.batches(draw_block, recipe.fit_tiles, 0, recipe.fit_steps)
    schedule = loop.learning_rates("linear", recipes.column("fit_rate"), recipe.fit_steps)
    for batch, rates in zip(batches, schedule, strict=True):
        state = loop.step(task, state, constants, earlier, batch, rates)

    (fitted,) = jax.device_get(state.weights.layers)
    record = {"stage": "fit", "layer": index + 1, "steps": recipe.fit_steps}
    what = f"fitting the CAD of layer {index + 1}"
    return fitted, [[if_finite(record, own, what, "lower fit_rate") for own in members(fitted)]]
