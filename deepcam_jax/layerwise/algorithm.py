"""Algorithm 2: learns a DeepCAM one layer at a time.

Each stage returns its value and its records. Arrays have a leading axis of members (`_members`).
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from deepcam_jax._progress import Progress
from deepcam_jax.data.tiles import Samples
from deepcam_jax.layerwise.cad import learn_cad
from deepcam_jax.layerwise.fitting import fit_layer, residual_draw, whitened_start
from deepcam_jax.layerwise.growth import inherited_start, whole_model
from deepcam_jax.layerwise.ipad import learn_ipad
from deepcam_jax.layerwise.method import Method
from deepcam_jax.layerwise.patches import layer_data
from deepcam_jax.layerwise.synthesis import learn_synthesis, scored
from deepcam_jax.layerwise.thresholds import learn_thresholds
from deepcam_jax.layerwise.tile_sources import tile_source
from deepcam_jax.model.parameters import Layer, Tensor
from deepcam_jax.recipes.batch import Recipes
from deepcam_jax.recipes.recipe import Recipe


def _by_convgoal(
    samples: Samples, recipes: Recipes[Recipe], method: Method, layers: tuple[Layer, ...]
) -> Iterator[Progress]:
    """The paper's layers, each perhaps fitted; and then a synthesis by least squares."""
    recipe = recipes.shared
    if recipe.fit_steps:
        draw = residual_draw(samples.training, recipe)
        source = tile_source(draw, recipe)
    while len(layers) < recipe.architecture.depth:
        data = layer_data(layers, samples.training, recipe)

        ipad, records = learn_ipad(layers, data, recipes, method.ipad)
        yield Progress(records)

        cad, records = learn_cad(layers, data, recipes, method.cad)
        yield Progress(records)

        layer, records = learn_thresholds(layers, ipad, cad, data.patches, samples, recipes)
        yield Progress(records)

        if recipe.fit_steps:
            reparams = whitened_start((*layers, layer), data.patches, draw, recipe)
            ((layer,), _), records = fit_layer(layers, reparams, source, recipes)
            yield Progress(records)

        layers = (*layers, layer)
        yield Progress(state=layers)

    parameters, records = learn_synthesis(layers, samples, recipes)
    yield Progress(records, result=parameters)


def _from_identity(
    samples: Samples,
    recipes: Recipes[Recipe],
    method: Method,
    layers: tuple[Layer, ...],
    head: Tensor | None,
) -> Iterator[Progress]:
    """Fitted layers alone. The last one's head is the synthesis."""
    recipe, source = recipes.shared, tile_source(samples.training.draw, recipes.shared)
    for index in range(len(layers), recipe.architecture.depth):
        reparams = inherited_start(index, head, recipes)
        ((layer,), head), records = fit_layer(layers, reparams, source, recipes, method.loss)
        yield Progress(records)

        model = whole_model((*layers, layer), head, recipe)
        layers, head = model
        is_last = len(layers) == recipe.architecture.depth
        record = {"stage": "synthesis"} if is_last else {"stage": "head", "layer": len(layers)}
        outcome: Any = {"result": model} if is_last else {"state": model, "interim": model}
        yield Progress(scored(model, samples, record, "lower fit_rate"))._replace(**outcome)


def learn_layerwise(
    samples: Samples, recipes: Recipes[Recipe], method: Method, saved: Sequence[np.ndarray] = ()
) -> Iterator[Progress]:
    """Reports after each stage. It goes on from `saved`, the leaves of a report's `state`."""
    layers = tuple(map(Layer, saved[::2], saved[1::2]))
    if recipes.shared.starts_at_identity:
        return _from_identity(samples, recipes, method, layers, saved[-1] if saved else None)
    return _by_convgoal(samples, recipes, method, layers)
