"""A layer-wise run from end to end: images in, a model and its run folder out."""

import dataclasses
import functools
import logging
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from deepcam_jax._files import PathLike
from deepcam_jax._members import stacked
from deepcam_jax._progress import Progress
from deepcam_jax.analysis.conjugate_gradient import BetaRule
from deepcam_jax.analysis.problem import TermChanges
from deepcam_jax.data import datasets
from deepcam_jax.data.corpus import Corpus, open_corpus
from deepcam_jax.data.tiles import Samples
from deepcam_jax.errors import InputError
from deepcam_jax.layerwise.algorithm import learn_layerwise
from deepcam_jax.layerwise.method import Method, chosen_method, method_names, probes
from deepcam_jax.model.parameters import Model, Parameters
from deepcam_jax.recipes.batch import Recipes
from deepcam_jax.recipes.ipad_rule import lost_rank
from deepcam_jax.recipes.presets import default_preset, preset
from deepcam_jax.recipes.recipe import FinetuneRecipe, Recipe
from deepcam_jax.runs.display import Display
from deepcam_jax.runs.driver import Callback, run_alone
from deepcam_jax.runs.finetuning import finetune
from deepcam_jax.runs.run_folder import Checkpoint, RunFolder

_LOG = logging.getLogger(__name__)
_STAGE_NAMES = {
    "ipad": "IPAD",
    "cad": "CAD",
    "ipad_thresholds": "IPAD thresholds",
    "cad_thresholds": "CAD thresholds",
    "fit": "CAD fitted",
    "head": "the model so far has {held_out_psnr:.2f} dB on held-out images",
}


@dataclasses.dataclass(frozen=True)
class Training:
    """The `Learner` of Algorithm 2."""

    method: Method

    def folder(self, path: PathLike | None, recipe: Recipe) -> RunFolder:
        return RunFolder(path, "train", recipe, self._changes)

    @functools.cached_property
    def _changes(self) -> dict[str, Any]:
        names = method_names(self.method)
        return names and {**names, "probes": probes(self.method)}

    def fingerprints(self, recipe: Recipe) -> dict[str, str]:
        return {}

    def stages(
        self, samples: Samples, recipes: Recipes[Recipe], saved: Sequence[Checkpoint]
    ) -> Iterator[Progress]:
        return learn_layerwise(
            samples, recipes, self.method, stacked([one.arrays for one in saved])
        )

    def model(self, recipe: Recipe, parameters: Parameters) -> Model:
        return Model(recipe.architecture, parameters)


def refuse_changes(
    recipe: Recipe | FinetuneRecipe, terms: TermChanges | None, beta_rule: BetaRule | None
) -> None:
    """They would be ignored by a recipe that does not run ConvGOAL+."""
    if (terms or beta_rule) and (isinstance(recipe, FinetuneRecipe) or recipe.starts_at_identity):
        raise InputError(
            "terms and beta_rule change ConvGOAL+, which this recipe does not use; "
            "choose a layer-wise preset that does, such as greedy"
        )


def warn_of_lost_rank(recipes: Iterable[Recipe]) -> None:
    """Gives each warning once. Layers that start at the identity have no IPAD to warn of."""
    sizes = {recipe.architecture for recipe in recipes if not recipe.starts_at_identity}
    for warning in sorted(set(filter(None, map(lost_rank, sizes)))):
        _LOG.warning(warning)


def _advise(recipe: Recipe) -> None:
    warn_of_lost_rank([recipe])
    if recipe.starts_at_identity:
        return
    architecture = recipe.architecture
    for layer in range(architecture.depth):
        # Only advice: the paper's own [9, 25, 64] falls short of it.
        if architecture.cad_atoms(layer) < (advised := architecture.least_cad_atoms(layer)):
            _LOG.info(
                "layer %d has fewer than the %d CAD atoms that the paper advises",
                layer + 1,
                advised,
            )


def _show(display: Display, progress: Progress) -> None:
    for (record,) in progress.records[-1:]:
        stage = _STAGE_NAMES.get(record["stage"], "").format_map(record)
        display.line(f"layer {record['layer']}: {stage}" if stage else record["stage"])


def learn(
    images: datasets.Images | Corpus,
    recipe: Recipe | FinetuneRecipe | str | None = None,
    *,
    inputs: datasets.Images | None = None,
    out: PathLike | None = None,
    terms: TermChanges | None = None,
    beta_rule: BetaRule | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Model:
    """Learns a new model: one layer at a time, or end to end if the recipe is of that kind.

    Args:
        images: a folder, a data set's name, or any iterable of arrays or paths.
        recipe: a recipe, or the name of a preset. By default "paper", or with `inputs` "restore".
        inputs: the degraded partner of each image, matched by name or in sequences by position.
            The pairs decide the scale and the channels. Without them, the recipe makes inputs.
        out: a run folder, saved to after each layer. An unfinished run there is resumed.
        terms: changes to `analysis.problem.TERMS`. A known name replaces that term, a new name adds
            one, and None drops one. "ipad.NAME" and "cad.NAME" reach one dictionary only.
        beta_rule: conjugate gradient's rule, in place of `hybrid_beta`.
        callback: is given each record of `history.jsonl` as it is made.
        progress: show each stage on standard error as it ends.
    """
    recipe = default_preset(inputs is not None) if recipe is None else recipe
    recipe = preset(recipe) if isinstance(recipe, str) else recipe
    if not isinstance(recipe, Recipe | FinetuneRecipe) or (
        isinstance(recipe, FinetuneRecipe) and recipe.start == "model"
    ):
        raise InputError(
            "`learn` takes a recipe or a preset's name; `finetune` starts from a model"
        )
    refuse_changes(recipe, terms, beta_rule)
    if isinstance(recipe, FinetuneRecipe):
        return finetune(
            None, images, recipe, inputs=inputs, out=out, callback=callback, progress=progress
        )
    training = Training(chosen_method(terms, beta_rule))
    corpus = open_corpus(images, inputs, recipe.check_pairs)
    folder = training.folder(out, corpus.fitted(recipe))
    _advise(folder.recipe)
    show = functools.partial(_show, Display(progress))
    return run_alone(training, folder, corpus, callback, show)
