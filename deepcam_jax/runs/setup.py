"""From the arguments of `learn`, `finetune` or `sweep` to a corpus, a learner and a recipe."""

import logging
from typing import Any, NamedTuple

from deepcam_jax._files import PathLike
from deepcam_jax.analysis.conjugate_gradient import BetaRule
from deepcam_jax.analysis.problem import TermChanges
from deepcam_jax.data.corpus import Corpus
from deepcam_jax.data.datasets import Images
from deepcam_jax.data.degraded import Degrade, Degraded
from deepcam_jax.data.noisy import Noisy
from deepcam_jax.data.originals import Originals
from deepcam_jax.data.pairs import Pairs
from deepcam_jax.data.scoring import Loss
from deepcam_jax.descent.losses import OwnLoss
from deepcam_jax.errors import InputError
from deepcam_jax.layerwise.method import chosen_method, method_names, probes
from deepcam_jax.model.context import Context
from deepcam_jax.model.measured.steps import NoiseMaps
from deepcam_jax.model.parameters import Model, check_model
from deepcam_jax.model.shipped import MICROSCOPE, load
from deepcam_jax.recipes.functions import function_name
from deepcam_jax.recipes.presets import any_preset, default_preset
from deepcam_jax.recipes.recipe import SIZE_KEYS, TRAINED_STARTS, EitherRecipe, FinetuneRecipe
from deepcam_jax.runs.beginnings import Beginning, beginning
from deepcam_jax.runs.learners import EndToEnd, Learner
from deepcam_jax.runs.versions import as_of_format, format_of, older_recipe

_LOG = logging.getLogger(__name__)


class Request(NamedTuple):
    """The arguments that `learn`, `finetune` and `sweep` share."""

    images: Images | Corpus | None
    inputs: Images | None = None
    axes: str | None = None
    out: PathLike | None = None
    degrade: Degrade | None = None
    loss: Loss | None = None
    terms: TermChanges | None = None
    beta_rule: BetaRule | None = None
    model: Model | PathLike | None = None


def open_corpus(request: Request, recipe: EitherRecipe) -> Corpus:
    images, inputs, axes, out, degrade, *_ = request
    if isinstance(images, Corpus):
        return images
    if inputs is not None and degrade is not None:
        raise InputError("give inputs, or a degrade that makes them, but not both")
    if images is None:
        if inputs is None:
            raise InputError("give images to learn from, or noisy inputs alone")
        return Noisy(inputs, recipe, axes)
    if inputs is not None:
        return Pairs(images, inputs, as_of_format(recipe, format_of(out)), axes)
    if degrade is not None:
        return Degraded(images, degrade, recipe, axes)
    return Originals(images, axes=axes)


def _fixed_context(model: Model) -> Context | None:
    """A one-sided model takes any context, until it has learned along one axis of some stacks."""
    context = model.step(Context)
    return context if context and (context.axis or not model.architecture.one_sided) else None


def _with_sizes_of(model: Model, recipe: FinetuneRecipe) -> FinetuneRecipe:
    keys = {key: getattr(model.architecture, key) for key in SIZE_KEYS}
    keys["measure_noise"] = model.step(NoiseMaps) is not None
    if context := _fixed_context(model):
        keys |= {"context": context.count, "context_axis": context.axis or "auto"}
    if keys["output_channels"] == keys["channels"]:
        return recipe.replace(**keys | {"output_channels": 0})
    return recipe.replace(**keys, keep_flat=False)


def default_recipe(corpus: Corpus, out: PathLike | None, is_new: bool = False) -> EitherRecipe:
    """The recipe for a corpus. `is_new` rules out a start from the shipped model."""
    if stored := older_recipe(out):
        return stored
    if isinstance(corpus, Noisy):
        return (
            any_preset("restore").replace(loss="squared", context=-1)
            if is_new
            else any_preset("noisy")
        )
    if not isinstance(corpus, Pairs) or format_of(out) < 3:  # older folders had no such choice
        return any_preset(default_preset(corpus.sizes is not None))
    if not is_new and corpus.are_helped_by(load(MICROSCOPE), any_preset("pairs")):
        _LOG.info("starting from the shipped model %s, which already helps", MICROSCOPE)
        return any_preset("pairs")
    return any_preset("restore").replace(context=-1)


def set_up(request: Request, recipe: Any) -> tuple[Corpus, Learner, Any]:
    """The corpus, the learner, and the recipe, or for None the default, as the data decide it."""
    if recipe is None:
        corpus = open_corpus(request, any_preset("restore"))
        request, recipe = request._replace(images=corpus), default_recipe(corpus, request.out)
    stored = older_recipe(request.out)
    if (
        stored
        and stored.measure_noise
        and (recipe.one_sided or getattr(recipe, "start", None) == MICROSCOPE == stored.start)
    ):
        recipe = stored  # the presets of this family are no longer those that it began with
    start, model = getattr(recipe, "start", None), request.model
    if model is not None and start is None:
        raise InputError("a model is only for a fine-tuning recipe, such as the preset adapt")
    if model is not None and start != "model":
        raise InputError(f"with start={start} the recipe makes its own model; give none")
    method = chosen_method(request.terms, request.beta_rule)
    changes, values = method_names(method), probes(method)
    model = MICROSCOPE if start == MICROSCOPE else model
    origin = model if isinstance(model, Model | None) else load(model)
    corpus = open_corpus(request, _with_sizes_of(origin, recipe) if origin else recipe)
    if origin and origin.architecture.one_sided and not recipe.measure_noise:
        recipe = recipe.replace(scale=1, channels=1, one_sided=True)
    recipe = corpus.fitted(recipe)
    begun = Beginning(None)
    if start in TRAINED_STARTS:
        origin = origin or load(None, (corpus.sizes or recipe).scale)
        check_model(origin)
        origin = (begun := beginning(request.out, origin)).model or origin
        if _fixed_context(origin) and recipe.context not in (0, origin.context):
            raise InputError(f"the model has context={origin.context}, which cannot be changed")
        recipe = _with_sizes_of(origin, recipe)
    if getattr(recipe, "whiten", False) and (recipe.pooling or recipe.one_sided):
        _LOG.info("whitening needs soft thresholds at one scale, so it is off")
        recipe = recipe.replace(whiten=False, threshold_rate=recipe.threshold_rate / 4)
    if isinstance(corpus, Degraded):
        changes["degrade"], values["degrade"] = corpus.name, corpus.probe
    if request.loss is not None:
        loss = OwnLoss(request.loss, recipe.output_channels or recipe.channels)
        values["loss"] = loss.probe(getattr(recipe, "tile_size", 24) * recipe.architecture.block)
        method, changes["loss_function"] = method._replace(loss=loss), function_name(request.loss)
    changes = changes and changes | {"probes": values}
    if not start:
        return corpus, Learner(method, changes), recipe
    return corpus, EndToEnd(method, changes, begun), recipe
