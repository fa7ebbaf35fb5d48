"""Algorithm 2: learns a DeepCAM one layer at a time."""

from collections.abc import Callable, Sequence

import numpy as np

from deepcam_jax.layerwise.cad import learn_cad
from deepcam_jax.layerwise.fitting import fit_to_residual
from deepcam_jax.layerwise.ipad import learn_ipad
from deepcam_jax.layerwise.patches import layer_data
from deepcam_jax.layerwise.synthesis import least_squares
from deepcam_jax.layerwise.thresholds import with_thresholds
from deepcam_jax.model.flatness import channel_gains, with_gain
from deepcam_jax.model.parameters import Layer, Parameters
from deepcam_jax.recipes.recipe import Recipe
from deepcam_jax.samples.context import Context, check_finite
from deepcam_jax.samples.equations import gather_equations


def learn_layer(context: Context[Recipe], layers: Sequence[Layer]) -> Layer:
    """The layer that comes after `layers`."""
    recipe, index = context.recipe, len(layers)
    architecture = recipe.architecture
    data = layer_data(context, layers)
    ipad = learn_ipad(context, index, data)
    cad = learn_cad(context, index, architecture.cad_atoms(index), data.patches, data.targets)
    cad = cad.reshape(-1, *ipad.shape[1:])
    if recipe.keep_flat:
        cad = with_gain(cad, channel_gains(layers, architecture.ipad_atoms), 0)
    layer = with_thresholds(context, layers, np.concatenate([ipad, cad]), data.patches)
    return fit_to_residual(context, layers, layer, data.patches) if recipe.fit_steps else layer


def learn_layerwise(
    context: Context[Recipe],
    done: Sequence[Layer] = (),
    on_layer: Callable[[Sequence[Layer]], object] = lambda layers: None,
) -> Parameters:
    """Goes on from the layers that are `done`, and calls `on_layer` after each new one."""
    recipe, layers = context.recipe, list(done)
    architecture = recipe.architecture
    while len(layers) < architecture.depth:
        layers.append(learn_layer(context, layers))
        on_layer(layers)

    context.announce("synthesis")
    equations = gather_equations(context, layers, recipe.synthesis_size, recipe.synthesis_samples)
    gains = channel_gains(layers, architecture.ipad_atoms) if recipe.keep_flat else None
    parameters = Parameters(tuple(layers), least_squares(equations, recipe.ridge, gains))
    score = context.psnr(parameters, architecture.receptive_field)
    check_finite((parameters, score), "the synthesis", "raise the ridge")
    context.record("synthesis", held_out_psnr=score)
    return parameters
