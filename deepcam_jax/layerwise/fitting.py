"""This project's extension: fits a layer's CAD atoms and thresholds to the residual.

The residual is what the best linear filter leaves, since the IPADs carry that filter's input to the
synthesis in any case. A small linear head reads the layer, and is then thrown away. Earlier layers
and the IPAD stay as they are, so no gradient crosses a layer.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from deepcam_jax.descent import coordinates
from deepcam_jax.descent import loop as descent
from deepcam_jax.layerwise.synthesis import least_squares
from deepcam_jax.model.architecture import margins
from deepcam_jax.model.convolution import Features, correlate
from deepcam_jax.model.flatness import channel_gains, with_gain
from deepcam_jax.model.forward import analyse, predict, reach
from deepcam_jax.model.parameters import Layer, Parameters
from deepcam_jax.recipes.recipe import Recipe
from deepcam_jax.samples.context import Context, check_finite
from deepcam_jax.samples.equations import gather_equations
from deepcam_jax.samples.tiles import Tiles

_TILE_SIDE = 24
_THRESHOLD_RATE = 3.0


def _place(
    offsets: tuple[jax.Array, ...], context: tuple[coordinates.Frames, jax.Array], ipad: int
) -> Parameters:
    frames, gains = context
    ((atoms, thresholds),), head = coordinates.place(offsets, frames)
    atoms = jnp.concatenate([atoms[:ipad], with_gain(atoms[ipad:], gains, 0)])
    return Parameters((Layer(atoms, thresholds),), head)


def _predict(model: tuple[tuple[Layer, ...], Parameters], inputs: Features) -> Features:
    earlier, fitted = model
    return predict(fitted, analyse(earlier, inputs))


def _draw_residuals(
    context: Context[Recipe], linear: np.ndarray, count: int, side: int, field: int, *stream: Any
) -> Tiles:
    """Tiles for a model of receptive field `field`, less the prediction of a linear filter."""
    size = linear.shape[1]
    inputs, targets = context.training.draw(count, side, max(size, field), *stream)

    def seen_by(field_side: int) -> np.ndarray:
        start = margins(max(size, field))[0] - margins(field_side)[0]
        within = slice(start, start + side + field_side - 1)
        return inputs[:, :, within, within]

    return Tiles(seen_by(field), targets - np.asarray(correlate(seen_by(size), linear)))


def _linear_filter(context: Context[Recipe]) -> np.ndarray:
    recipe = context.recipe
    size = recipe.architecture.receptive_field
    # Outside the lane, because this is shared work.
    alone = Context(recipe, context.pools)
    return least_squares(gather_equations(alone, (), size, recipe.search_samples), 1e-8)


def fit_to_residual(
    context: Context[Recipe], layers: Sequence[Layer], layer: Layer, patches: np.ndarray
) -> Layer:
    """Improves `layer`, which comes after `layers`, given its input patches as columns."""
    recipe, lane, index = context.recipe, context.lane, len(layers)
    architecture = recipe.architecture
    ipad = architecture.ipad_atoms[index]
    context.announce(f"layer {index + 1}: fitting the CAD")
    draw = functools.partial(_draw_residuals, context, lane.share(lambda: _linear_filter(context)))

    size = recipe.synthesis_size if index + 1 == architecture.depth else recipe.head_size
    equations = gather_equations(context, (*layers, layer), size, recipe.search_samples, draw)
    head = least_squares(equations, 1e-6)
    gram = patches.astype(np.float64) @ patches.T / patches.shape[1]
    frames = (
        *coordinates.whitened_layer_frames(layer, gram, ipad, 0, _THRESHOLD_RATE),
        coordinates.whitened_synthesis_frame(head, equations.gram.reshape(head[0].size, -1)),
    )
    gains = channel_gains(layers, architecture.ipad_atoms) * recipe.keep_flat
    constants, earlier = jax.device_put(((frames, gains), tuple(layers)))

    task = descent.Task(_place, _predict, (ipad,))
    offsets = tuple(np.zeros_like(frame.origin) for frame in frames)
    state = lane.call(descent.start_descent, offsets, constants, task=task)
    field = reach((*layers, layer)) + size
    tiles = descent.batches(
        lane,
        lambda count, block: draw(count, _TILE_SIDE, field, "fit", index, block),
        recipe.fit_tiles,
        0,
        recipe.fit_steps,
    )
    rates = descent.learning_rates("linear", recipe.fit_rate, recipe.fit_steps)
    for batch, rate in zip(tiles, rates, strict=True):
        state = descent.step(lane, task, state, constants, earlier, batch, rate)
    (fitted,) = jax.device_get(state.weights.layers)
    check_finite(fitted, f"fitting the CAD of layer {index + 1}", "lower fit_rate")
    context.record("fit", layer=index + 1, steps=recipe.fit_steps)
    return fitted
