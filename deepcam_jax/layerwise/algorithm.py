"""Algorithm 2: learns a DeepCAM one layer at a time.

Each stage returns its value and its records. Arrays have a leading axis of members (`_members`).
"""

from collections.abc import Iterator, Sequence

from deepcam_jax._progress import Progress
from deepcam_jax.layerwise.cad import learn_cad
from deepcam_jax.layerwise.fitting import fit_to_residual
from deepcam_jax.layerwise.ipad import learn_ipad
from deepcam_jax.layerwise.method import Method
from deepcam_jax.layerwise.patches import layer_data
from deepcam_jax.layerwise.synthesis import learn_synthesis
from deepcam_jax.layerwise.thresholds import learn_thresholds
from deepcam_jax.model.parameters import Layer
from deepcam_jax.recipes.batch import Recipes
from deepcam_jax.recipes.recipe import Recipe
from deepcam_jax.samples.tiles import Samples


def learn_layerwise(
    samples: Samples, recipes: Recipes[Recipe], method: Method, done: Sequence[Layer] = ()
) -> Iterator[Progress]:
    """Goes on from the layers that are `done`, and reports after each stage."""
    layers = tuple(done)
    while len(layers) < recipes.shared.architecture.depth:
        data = layer_data(layers, samples.training, recipes.shared)

        ipad, records = learn_ipad(layers, data, recipes, method.ipad)
        yield Progress(records)

        cad, records = learn_cad(layers, data, recipes, method.cad)
        yield Progress(records)

        layer, records = learn_thresholds(layers, ipad, cad, data.patches, samples, recipes)
        yield Progress(records)

        if recipes.shared.fit_steps:
            layer, records = fit_to_residual(layers, layer, data.patches, samples.training, recipes)
            yield Progress(records)

        layers = (*layers, layer)
        yield Progress(state=layers)

    parameters, records = learn_synthesis(layers, samples, recipes)
    yield Progress(records, result=parameters)
