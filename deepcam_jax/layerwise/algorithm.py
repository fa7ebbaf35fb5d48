"""Algorithm 2: learns a DeepCAM one layer at a time.

Each stage returns its value and its records. Arrays have a leading axis of members (`_members`).
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from deepcam_jax._members import Progress, Reports, each_member
from deepcam_jax.data.tiles import Samples
from deepcam_jax.layerwise import fitting, growth, patches, tile_sources
from deepcam_jax.layerwise.cad import learn_cad
from deepcam_jax.layerwise.ipad import learn_ipad
from deepcam_jax.layerwise.method import Method
from deepcam_jax.layerwise.synthesis import learn_synthesis, scored
from deepcam_jax.layerwise.thresholds import learn_thresholds
from deepcam_jax.model.parameters import Layer, Layers, Tensor
from deepcam_jax.recipes.batch import Recipes
from deepcam_jax.recipes.recipe import Recipe


def _by_convgoal(
    samples: Samples, recipes: Recipes[Recipe], method: Method, layers: Layers
) -> Reports:
    """The paper's layers, each perhaps fitted; and then a synthesis by least squares."""
    recipe = recipes.shared
    if recipe.fit_steps:
        draw = fitting.residual_draw(samples.training, recipe)
        source = tile_sources.tile_source(draw, recipe)
    while len(layers) < recipe.architecture.depth:
        data = patches.layer_data(layers, samples.training, recipe)

        ipad, records = learn_ipad(layers, data, recipes, method.ipad)
        yield Progress(records)

        cad, records = learn_cad(layers, data, recipes, method.cad)
        yield Progress(records)

        layer, records = learn_thresholds(layers, ipad, cad, data.patches, samples, recipes)
        yield Progress(records)

        if recipe.fit_steps:
            reparams = fitting.whitened_start((*layers, layer), data.patches, draw, recipe)
            ((layer,), _), records = fitting.fit_layer(layers, reparams, source, recipes)
            yield Progress(records)

        layers = (*layers, layer)
        yield Progress(state=layers)

    parameters, records = learn_synthesis(layers, samples, recipes)
    yield Progress(records, result=parameters)


def _from_identity(
    samples: Samples, recipes: Recipes[Recipe], method: Method, layers: Layers, head: Tensor | None
) -> Reports:
    """Fitted layers alone. The last one's head is the synthesis."""
    recipe, source = recipes.shared, tile_sources.tile_source(samples.training.draw, recipes.shared)
    for index in range(len(layers), recipe.architecture.depth):
        start = functools.partial(growth.inherited_start, recipe, index)
        reparams = each_member(start, head, recipes.column("seed"))
        fitted, records = fitting.fit_layer(layers, reparams, source, recipes, method.loss)
        yield Progress(records)

        model = growth.whole_model((*layers, *fitted.layers), fitted.synthesis, recipe)
        layers, head = model
        is_last = len(layers) == recipe.architecture.depth
        record = {"stage": "synthesis"} if is_last else {"stage": "head", "layer": len(layers)}
        outcome: Any = {"result": model} if is_last else {"state": model, "interim": model}
        yield Progress(scored(model, samples, record, "lower fit_rate"))._replace(**outcome)


def learn_layerwise(
    samples: Samples, recipes: Recipes[Recipe], method: Method, saved: Sequence[np.ndarray] = ()
) -> Reports:
    """Reports after each stage. It goes on from `saved`, the leaves of a report's `state`."""
    layers = tuple(map(Layer, saved[::2], saved[1::2]))
    if recipes.shared.starts_at_identity:
        return _from_identity(samples, recipes, method, layers, saved[-1] if saved else None)
    return _by_convgoal(samples, recipes, method, layers)
