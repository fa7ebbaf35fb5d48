"""This project's extension: fits a layer's CAD atoms and thresholds to the true pixels.

A small linear head reads the layer, and is fitted with it. Earlier layers and the IPAD stay as they
are, so no gradient crosses a layer.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from deepcam_jax._members import Records, each_member, if_finite, member, members
from deepcam_jax.data.equations import NormalEquations, gather_equations
from deepcam_jax.data.scoring import Loss
from deepcam_jax.data.tiles import Sampler, Tiles
from deepcam_jax.descent import coordinates, loop
from deepcam_jax.descent.coordinates import Reparameterizations
from deepcam_jax.descent.losses import root_error
from deepcam_jax.layerwise.synthesis import least_squares
from deepcam_jax.layerwise.tile_sources import Draw, TileSource
from deepcam_jax.model import flatness, forward
from deepcam_jax.model.convolution import Features, responses_of
from deepcam_jax.model.parameters import Layer, Layers, Parameters
from deepcam_jax.recipes.batch import Recipes
from deepcam_jax.recipes.recipe import Recipe

_THRESHOLD_RATE = 3.0


def _place(
    offsets: tuple[jax.Array, ...], constants: tuple[Reparameterizations, jax.Array], ipad: int
) -> Parameters:
    reparams, gains = constants
    ((atoms, thresholds),), head = coordinates.place(offsets, reparams)
    atoms = jnp.concatenate([atoms[:ipad], flatness.with_gain(atoms[ipad:], gains)])
    return Parameters((Layer(atoms, thresholds),), head)


def _predict(model: tuple[tuple[Layer, ...], Parameters], inputs: Features) -> Features:
    earlier, fitted = model
    return forward.predict(fitted, forward.analyse(earlier, inputs))


def residual_draw(sampler: Sampler, recipe: Recipe) -> Draw:
    """As `sampler.draw`, with the best linear filter's prediction taken from the targets.

    ConvGOAL+'s IPADs carry that filter's input to the synthesis in any case.
    """
    size = recipe.architecture.receptive_field
    equations = member(gather_equations((), sampler.draw, size, recipe.search_samples))
    linear = least_squares(equations, 1e-8)

    def draw(count: int, side: int, field: int, *stream: object) -> Tiles:
        tiles = sampler.draw(count, side, max(size, field), *stream)
        prediction = np.asarray(responses_of(tiles.seen_by(size).inputs, linear))
        return Tiles(tiles.seen_by(field).inputs, tiles.targets - prediction)

    return draw


def whitened_start(
    layers: Layers, patches: np.ndarray, draw: Draw, recipe: Recipe
) -> Reparameterizations:
    """Where the last of `layers` starts, with a least-squares head. Its `patches` are columns."""
    index = len(layers) - 1

    def of_member(layer: Layer, patches: np.ndarray, head: NormalEquations) -> Reparameterizations:
        gram = patches.astype(np.float64) @ patches.T / patches.shape[1]
        ipad = recipe.architecture.ipad_atoms[index]
        of_layer = coordinates.whitened_layer(ipad, 0, layer, gram, _THRESHOLD_RATE)
        return *of_layer, coordinates.whitened_synthesis(least_squares(head, 1e-6), head.gram)

    head = gather_equations(layers, draw, recipe.head_size_of(index), recipe.search_samples)
    return each_member(of_member, layers[-1], patches, head)


def fit_layer(
    layers: Layers,
    reparams: Reparameterizations,
    source: TileSource,
    recipes: Recipes[Recipe],
    loss: Loss = root_error,
) -> tuple[Parameters, list[Records]]:
    """The layer after `layers`, and its head, which start and move as `reparams` say."""
    recipe, index, sizes = recipes.shared, len(layers), recipes.shared.architecture
    gains = each_member(lambda own: flatness.channel_gains(own, sizes) * recipe.keep_flat, layers)
    task = loop.Task(_place, _predict, (sizes.ipad_atoms[index],), loss=loss)
    state = loop.init(task, coordinates.zero_offsets(reparams), (reparams, gains))

    source.move_past(layers)
    constants, earlier = jax.device_put(((reparams, gains), source.pending))
    field = sizes.filter_sizes[index] + recipe.head_size_of(index) - 1
    draw = functools.partial(source.tiles, field)
    batches = loop.batches(draw, recipe.fit_tiles, 0, recipe.fit_steps, source.tiles_a_call)
    schedule = loop.learning_rates("linear", recipes.column("fit_rate"), recipe.fit_steps)
    for batch, rates in zip(batches, schedule, strict=True):
        state = loop.step(task, state, constants, earlier, batch, rates)

    fitted = jax.device_get(state.weights)
    record = {"stage": "fit", "layer": index + 1, "steps": recipe.fit_steps}
    what = f"fitting the CAD of layer {index + 1}"
    return fitted, [[if_finite(record, own, what, "lower fit_rate") for own in members(fitted)]]
