"""From the arguments of `learn`, `finetune` or `sweep` to a corpus, a learner and a recipe."""

import logging
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from deepcam_jax._files import PathLike
from deepcam_jax.analysis.conjugate_gradient import BetaRule
from deepcam_jax.analysis.problem import TermChanges
from deepcam_jax.data.corpus import Corpus
from deepcam_jax.data.datasets import Images
from deepcam_jax.data.noisy import Noisy
from deepcam_jax.data.originals import Degrade, Degraded, Originals
from deepcam_jax.data.pairs import Pairs
from deepcam_jax.data.scoring import Loss
from deepcam_jax.descent.losses import OwnLoss
from deepcam_jax.errors import InputError
from deepcam_jax.layerwise.method import Method, chosen_method, method_names, probes
from deepcam_jax.model.context import Context
from deepcam_jax.model.measured.steps import NoiseMaps
from deepcam_jax.model.parameters import Model, check_model
from deepcam_jax.model.shipped import MICROSCOPE, load
from deepcam_jax.recipes.functions import function_name
from deepcam_jax.recipes.presets import any_preset
from deepcam_jax.recipes.recipe import SIZE_KEYS, TRAINED_STARTS, EitherRecipe, FinetuneRecipe
from deepcam_jax.runs.beginnings import Beginning, beginning
from deepcam_jax.runs.learners import EndToEnd, Learner
from deepcam_jax.runs.run_folder import stored_config, with_implied_keys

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
        return Pairs(images, inputs, with_implied_keys(recipe, out), axes)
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


def _default_preset(request: Request, corpus: Corpus, keys: Collection[str]) -> EitherRecipe:
    """`keys` are those that the user sets or sweeps. A size among them asks for a new model."""
    is_new = any(key in (*SIZE_KEYS, "start") and key != "scale" for key in keys)
    if request.model is not None:
        return any_preset("adapt")
    if request.inputs is None:
        return any_preset("paper" if request.degrade is None else "restore")
    if (config := stored_config(request.out)).get("is_default"):
        return FinetuneRecipe.from_dict(config["recipe"])
    if not isinstance(corpus, Pairs):
        new = any_preset("restore").replace(loss="squared", context=-1)
        return new if is_new else any_preset("noisy")
    if not is_new and corpus.are_helped_by(load(MICROSCOPE), any_preset("pairs")):
        _LOG.info("starting from the shipped model %s, which already helps", MICROSCOPE)
        return any_preset("pairs")
    return any_preset("restore").replace(context=-1)


def default_recipe(
    request: Request, keys: Mapping[str, Any], swept: Collection[str]
) -> tuple[Corpus, EitherRecipe]:
    """The corpus, and the preset that suits it, with `keys` changed."""
    is_layerwise = request.inputs is request.degrade is request.model is None
    corpus = open_corpus(
        request, any_preset("paper" if is_layerwise else "restore").replace(**keys)
    )
    return corpus, _default_preset(request, corpus, [*keys, *swept]).replace(**keys)


def _learner(
    request: Request, method: Method, corpus: Corpus, recipe: Any, begun: Beginning
) -> Learner:
    """With the user's own functions, and the names and probes by which a run records them."""
    changes, values = method_names(method), probes(method)
    if isinstance(corpus, Degraded):
        changes["degrade"], values["degrade"] = corpus.name, corpus.probe
    if request.loss is not None:
        loss = OwnLoss(request.loss, recipe.output_channels or recipe.channels)
        values["loss"] = loss.probe(getattr(recipe, "tile_size", 24) * recipe.architecture.block)
        method, changes["loss_function"] = method._replace(loss=loss), function_name(request.loss)
    kind = EndToEnd if isinstance(recipe, FinetuneRecipe) else Learner
    return kind(method, changes | {"probes": values} if changes else {}, begun)


def set_up(
    request: Request, recipe: Any, swept: Collection[str] = ()
) -> tuple[Corpus, Learner, Any]:
    """The corpus, the learner, and the recipe, or for None the default, as the data decide it."""
    if recipe is None:
        corpus, recipe = default_recipe(request, {}, swept)
        request = request._replace(images=corpus)
    recipe = with_implied_keys(recipe, request.out)
    start, model = getattr(recipe, "start", None), request.model
    if model is not None and start is None:
        raise InputError("a model is only for a fine-tuning recipe, such as the preset adapt")
    if model is not None and start != "model":
        raise InputError(f"with start={start} the recipe makes its own model; give none")
    method = chosen_method(request.terms, request.beta_rule)
    model = MICROSCOPE if start == MICROSCOPE else model
    origin = model if isinstance(model, Model | None) else load(model)
    corpus = open_corpus(request, _with_sizes_of(origin, recipe) if origin else recipe)
    if origin and origin.architecture.one_sided and not recipe.measure_noise:
        recipe = recipe.replace(scale=1, channels=1, one_sided=True)
    recipe = corpus.adapt(recipe)
    begun = Beginning()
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
    return corpus, _learner(request, method, corpus, recipe, begun), recipe
