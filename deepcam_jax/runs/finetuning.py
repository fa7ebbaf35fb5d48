"""An end-to-end run: a model and images in, a better model and its run folder out."""

import dataclasses
import hashlib
from collections.abc import Iterator, Sequence
from typing import Self

import jax
import numpy as np

from deepcam_jax._files import PathLike
from deepcam_jax._members import each_member, stacked
from deepcam_jax._progress import Progress
from deepcam_jax.data import datasets
from deepcam_jax.data.corpus import Corpus, open_corpus
from deepcam_jax.data.tiles import Sampler, Samples
from deepcam_jax.descent import starts
from deepcam_jax.descent.end_to_end import Resumed, backpropagate
from deepcam_jax.errors import InputError
from deepcam_jax.images import noise
from deepcam_jax.model.forward import shuffle
from deepcam_jax.model.parameters import Model, Parameters, check_model
from deepcam_jax.model.shipped import load
from deepcam_jax.recipes.batch import Recipes
from deepcam_jax.recipes.presets import finetune_preset
from deepcam_jax.recipes.recipe import SIZE_KEYS, FinetuneRecipe
from deepcam_jax.runs.display import Display
from deepcam_jax.runs.driver import Callback, run_alone
from deepcam_jax.runs.run_folder import Checkpoint, RunFolder


def _for_noise(parameters: Parameters, learned_at: float, sampler: Sampler) -> Parameters:
    """Scaling every threshold is the same as scaling the input and scaling the output back."""
    side = noise.BLOCK * (8 // sampler.recipe.folding)  # whole blocks, whatever the fold
    planes = shuffle(sampler.draw(64, side, 1, "noise").inputs)[..., 0]
    gains, _ = noise.gain_and_share(noise.block_energies(planes), learned_at)
    factor = np.float32(np.median(1 / gains))
    layers = tuple(one._replace(thresholds=one.thresholds * factor) for one in parameters.layers)
    return parameters._replace(layers=layers)


@dataclasses.dataclass(frozen=True)
class Finetuning:
    """The `Learner` of end-to-end training. `given` is the model for recipes with start=model."""

    given: Model | None

    @classmethod
    def of(cls, model: Model | PathLike | None, recipe: FinetuneRecipe, corpus: Corpus) -> Self:
        if recipe.start != "model":
            if model is not None:
                raise InputError(
                    f"with start={recipe.start} the recipe makes its own model; give none"
                )
            return cls(None)
        if not isinstance(model, Model):
            model = load(model, None if model else corpus.scale or recipe.scale)
        check_model(model)
        return cls(model)

    def fitted(self, recipe: FinetuneRecipe) -> FinetuneRecipe:
        """The recipe, with the sizes of the model that it starts from."""
        sizes = self._start(recipe).architecture
        if recipe.keep_flat and not all(sizes.ipad_atoms):
            raise InputError("a model with no IPAD atoms cannot be kept flat; set keep_flat=false")
        if recipe.start != "model":
            return recipe
        keys = {key: getattr(sizes, key) for key in SIZE_KEYS}
        if sizes.output_channels == sizes.channels:
            return recipe.replace(**keys | {"output_channels": 0})
        return recipe.replace(**keys, keep_flat=False)

    def _start(self, recipe: FinetuneRecipe) -> Model:
        if recipe.start == "model":
            if self.given is None:
                raise InputError(
                    "start=model needs a model; give one, and a recipe with that start"
                )
            return self.given
        make = starts.identity_start if recipe.start == "identity" else starts.random_start
        return Model(recipe.architecture, make(recipe.architecture, recipe.seed))

    def folder(self, path: PathLike | None, recipe: FinetuneRecipe) -> RunFolder:
        return RunFolder(path, "finetune", self.fitted(recipe))

    def fingerprints(self, recipe: FinetuneRecipe) -> dict[str, str]:
        arrays = (np.asarray(x, np.float32).tobytes() for x in jax.tree.leaves(self._start(recipe)))
        return {"weights": hashlib.sha256(b"".join(arrays)).hexdigest()}

    def stages(
        self, samples: Samples, recipes: Recipes[FinetuneRecipe], saved: Sequence[Checkpoint]
    ) -> Iterator[Progress]:
        recipe, resumed = recipes.shared, None
        if saved[0].history:
            scores = [max(record["held_out_psnr"] for record in one.history) for one in saved]
            arrays = stacked([one.arrays for one in saved])
            resumed = Resumed(arrays, saved[0].history[-1]["step"], np.array(scores))
        seeds = recipes.column("seed")[: 1 if recipe.start == "model" else None]
        start = each_member(lambda seed: self._start(recipe.replace(seed=seed)).parameters, seeds)
        if (learned_at := self._start(recipe).levels.noise) and not recipe.match_noise:
            start = _for_noise(start, learned_at, samples.training)
        return backpropagate(start, self._start(recipe).architecture, samples, recipes, resumed)

    def model(self, recipe: FinetuneRecipe, parameters: Parameters) -> Model:
        return dataclasses.replace(self._start(recipe), parameters=parameters)


def finetune(
    model: Model | PathLike | None,
    images: datasets.Images | Corpus,
    recipe: FinetuneRecipe | str = "adapt",
    *,
    inputs: datasets.Images | None = None,
    out: PathLike | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Model:
    """Trains a model end to end, and returns the version that scored best on held-out images.

    Args:
        model: a model, or anything that `load` takes. None if the recipe starts from scratch.
        images: a folder, a data set's name, or any iterable of arrays or paths. It is read once.
        recipe: a recipe, or the name of a preset. The model's sizes replace the recipe's.
        inputs: as for `learn`. The pairs must have the model's scale.
        out: a run folder, saved to at each check. An unfinished run there is resumed.
        callback: is given each record of `history.jsonl` as it is made.
        progress: show the steps on standard error.
    """
    recipe = finetune_preset(recipe) if isinstance(recipe, str) else recipe
    if not isinstance(recipe, FinetuneRecipe):
        raise InputError("`finetune` takes a FinetuneRecipe or the name of a fine-tuning preset")
    corpus = open_corpus(images, inputs, recipe.check_pairs)
    finetuning, note = Finetuning.of(model, recipe, corpus), ""
    folder = finetuning.folder(out, corpus.fitted(recipe))
    with Display(progress, recipe.steps, "step") as display:

        def show(report: Progress) -> None:
            nonlocal note
            for (record,) in report.records:
                note = f"held out {record['held_out_psnr']:.2f} dB"
            display.count(report.step, note)

        return run_alone(finetuning, folder, corpus, callback, show)
