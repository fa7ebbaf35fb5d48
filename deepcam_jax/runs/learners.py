"""The two ways to learn, layer by layer and end to end, behind one interface."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from deepcam_jax._files import PathLike
from deepcam_jax._members import Reports, each_member, stacked
from deepcam_jax.data.tiles import Sampler, Samples
from deepcam_jax.descent import starts
from deepcam_jax.descent.end_to_end import Resumed, backpropagate, rebased, validation_score
from deepcam_jax.descent.losses import OwnLoss
from deepcam_jax.errors import InputError
from deepcam_jax.layerwise.algorithm import learn_layerwise
from deepcam_jax.layerwise.method import Method, check_term_weights
from deepcam_jax.model.forward import shuffle
from deepcam_jax.model.measured import white_noise
from deepcam_jax.model.parameters import Model, Parameters
from deepcam_jax.recipes.batch import Recipes
from deepcam_jax.recipes.recipe import TRAINED_STARTS, EitherRecipe, FinetuneRecipe, Recipe
from deepcam_jax.runs.beginnings import Beginning, fingerprint
from deepcam_jax.runs.run_folder import Checkpoint, RunFolder

Saved = Sequence[Checkpoint]  # one for each member


@dataclasses.dataclass(frozen=True)
class Learner:
    """Algorithm 2, with any functions of the user's. `changes` is what a run records of them."""

    method: Method
    changes: dict[str, Any]
    origin: Beginning

    def folder(self, path: PathLike | None, recipe: EitherRecipe) -> RunFolder:
        """The folder of a run. A recipe that would ignore one of the functions is refused."""
        is_layerwise = isinstance(recipe, Recipe)
        is_convgoal = isinstance(recipe, Recipe) and not recipe.starts_at_identity
        if self.changes.keys() & {"terms", "beta_rule"} and not is_convgoal:
            raise InputError(
                "terms and beta_rule change ConvGOAL+, which this recipe does not use; "
                "choose a layer-wise preset that does, such as greedy"
            )
        if "loss_function" in self.changes and is_convgoal:
            raise InputError(
                f"loss={self.changes['loss_function']} cannot be used by this recipe, whose "
                "threshold search and synthesis are least squares; choose a preset that learns by "
                "gradient descent alone, such as deep, restore or adapt"
            )
        check_term_weights(self.method, dict(getattr(recipe, "term_weights", ())))
        model, name, lost = self.origin
        kind = "train" if is_layerwise else "finetune"
        return RunFolder(path, kind, recipe, self.changes, None if lost else model, name)

    def fingerprints(self, recipe: Any) -> dict[str, str]:
        """Digests of what a run starts from, besides the images."""
        return {}

    def stages(self, samples: Samples, recipes: Recipes[Any], saved: Saved) -> Reports:
        """The reports of a batch, from its members' checkpoints, which are all equally far on."""
        return learn_layerwise(samples, recipes, self.method, stacked([x.arrays for x in saved]))

    def model(self, recipe: Any, parameters: Parameters) -> Model:
        """The model that has these parameters, with the provenance of earlier runs alone."""
        return Model(recipe.architecture, parameters)


def _for_noise(parameters: Parameters, learned_at: float, sampler: Sampler) -> Parameters:
    """Parameters for the sampler's noise. Scaling every threshold is like scaling the input."""
    side = white_noise.BLOCK * (8 // sampler.recipe.folding)  # whole blocks, whatever the fold
    gains, _ = white_noise.gain_and_share(
        shuffle(sampler.draw(64, side, 1, "noise").inputs), learned_at
    )
    factor = np.float32(np.median(1 / gains))
    layers = tuple(
        layer._replace(thresholds=layer.thresholds * factor) for layer in parameters.layers
    )
    return parameters._replace(layers=layers)


class EndToEnd(Learner):
    """Backpropagation, from the model `origin` where a recipe has start=model."""

    def _start(self, recipe: FinetuneRecipe) -> Model:
        if recipe.start not in TRAINED_STARTS:
            make = starts.identity_start if recipe.start == "identity" else starts.random_start
            return Model(recipe.architecture, make(recipe.architecture, recipe.seed))
        if self.origin.model is None:
            raise InputError("start=model needs a model; give one, and a recipe with that start")
        return self.origin.model.with_context(recipe.neighbours)

    def folder(self, path: PathLike | None, recipe: Any) -> RunFolder:
        if recipe.keep_flat and not all(self._start(recipe).architecture.ipad_atoms):
            raise InputError("a model with no IPAD atoms cannot be kept flat; set keep_flat=false")
        return super().folder(path, recipe)

    def fingerprints(self, recipe: FinetuneRecipe) -> dict[str, str]:
        return {"weights": self.origin.lost or fingerprint(self._start(recipe))}

    def stages(self, samples: Samples, recipes: Recipes[FinetuneRecipe], saved: Saved) -> Reports:
        recipe, resumed, model = recipes.shared, None, self._start(recipes.shared)
        if history := saved[0].history:
            scores = np.array(
                [
                    max(validation_score(x, recipe) for x in checkpoint.history)
                    for checkpoint in saved
                ]
            )
            resumed = Resumed(
                stacked([checkpoint.arrays for checkpoint in saved]), history[-1]["step"], scores
            )
        seeds = recipes.column("seed")[: 1 if recipe.start in TRAINED_STARTS else None]
        start = each_member(lambda seed: self._start(recipe.replace(seed=seed)).parameters, seeds)
        if (learned_at := model.levels.noise) and not recipe.match_noise:
            start = _for_noise(start, learned_at, samples.training)
        if resumed and self.origin.lost:
            start, resumed = rebased(start, resumed)
        loss = self.method.loss if isinstance(self.method.loss, OwnLoss) else None
        return backpropagate(start, model.architecture, samples, recipes, resumed, loss)

    def model(self, recipe: FinetuneRecipe, parameters: Parameters) -> Model:
        return dataclasses.replace(self._start(recipe), parameters=parameters)
