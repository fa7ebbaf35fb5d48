"""`learn` and `finetune`: images in, a model and its run folder out."""

import logging
import math
from collections.abc import Sequence
from typing import Any

from deepcam_jax._files import PathLike
from deepcam_jax._members import Reports
from deepcam_jax._parallel import serial_blas
from deepcam_jax.analysis.conjugate_gradient import BetaRule
from deepcam_jax.analysis.problem import TermChanges
from deepcam_jax.data.corpus import Corpus
from deepcam_jax.data.datasets import Images
from deepcam_jax.data.originals import Degrade
from deepcam_jax.data.scoring import Loss
from deepcam_jax.descent.end_to_end import kept_start
from deepcam_jax.errors import DivergedError, InputError
from deepcam_jax.evaluation.risk import RiskEstimate
from deepcam_jax.model.parameters import Model
from deepcam_jax.recipes.ipad_rule import lost_rank
from deepcam_jax.recipes.presets import finetune_preset, preset
from deepcam_jax.recipes.recipe import FinetuneRecipe, Recipe
from deepcam_jax.runs.display import Display
from deepcam_jax.runs.driver import Callback, Run, run_batch
from deepcam_jax.runs.setup import Request, set_up

_LOG = logging.getLogger(__name__)
_LEAST_GAIN = 0.01  # dB
_LEAST_CONTRAST = 0.9
_STAGE_NAMES = {
    "ipad": "IPAD",
    "cad": "CAD",
    "ipad_thresholds": "IPAD thresholds",
    "cad_thresholds": "CAD thresholds",
    "fit": "CAD fitted",
    "head": "the model so far has {held_out_psnr:.2f} dB on held-out images",
}


def _idle_keys(recipe: Recipe) -> str | None:
    keys = [x for x in ("fit_pool", "fit_tiles", "fit_rate") if recipe.get(x) != Recipe().get(x)]
    is_idle = keys and not recipe.fit_steps
    return (
        f"with fit_steps=0, {' and '.join(keys)} can have no effect; raise it" if is_idle else None
    )


def warn_of_recipes(recipes: Sequence[Recipe]) -> None:
    """Gives each warning once. Layers that start at the identity have no IPAD to warn of."""
    sizes = {recipe.architecture for recipe in recipes if not recipe.starts_at_identity}
    for warning in sorted(set(filter(None, [*map(lost_rank, sizes), *map(_idle_keys, recipes)]))):
        _LOG.warning(warning)


def _advise(recipe: Recipe) -> None:
    warn_of_recipes([recipe])
    if recipe.starts_at_identity:
        return
    architecture = recipe.architecture
    for layer in range(architecture.depth):
        # Only advice: the paper's own [9, 25, 64] falls short of it.
        if architecture.cad_atoms(layer) < (advised := architecture.least_cad_atoms(layer)):
            message = "layer %d has fewer than the %d CAD atoms that the paper advises"
            _LOG.info(message, layer + 1, advised)


def _show(reports: Reports, display: Display) -> None:
    note = ""
    for report in reports:
        for (record,) in report.records[-1:]:
            if record["stage"] == "descent":
                has_truth = "held_out_psnr" in record
                note = f"held out {record['held_out_psnr']:.2f} dB" if has_truth else ""
            else:
                stage = _STAGE_NAMES.get(record["stage"], "").format_map(record)
                display.line(f"layer {record['layer']}: {stage}" if stage else record["stage"])
        if note or report.step:
            display.count(report.step, note)


def _run(request: Request, recipe: Any, callback: Callback | None, progress: bool) -> Model:
    """A batch of one, from wherever its folder was left."""
    corpus, learner, recipe = set_up(request, recipe)
    folder = learner.folder(request.out, recipe)
    if isinstance(recipe := folder.recipe, Recipe):
        _advise(recipe)
    corpus.check(recipe)
    pools = corpus.pools(recipe)
    with serial_blas(), folder.opened(images=pools.fingerprint, **learner.fingerprints(recipe)):
        if finished := folder.finished_model():
            return finished
        run = Run(folder, pools, callback)
        with Display(progress, getattr(recipe, "steps", 0), "step") as display:
            _show(run_batch(learner, [run], pools), display)
    if run.model is None:
        raise DivergedError(run.failure)
    _warn_of_failings(run.model, pools.has_inputs, kept_start(run.history, recipe))
    return run.model


def shortfall(model: Model) -> str:
    """Words for a model that its own run found to be of no use, or else none."""
    facts, rival = model.provenance[-1], "bicubic" if model.scale > 1 else "doing nothing"
    is_short = facts["held_out_psnr"] < (facts.get("untouched_psnr") or -math.inf) + _LEAST_GAIN
    return f"no better than {rival}" if is_short else ""


def _warn_of_failings(model: Model, has_inputs: bool, is_unchanged: bool) -> None:
    facts = model.provenance[-1]
    if "verdict" in facts:
        if not (verdict := RiskEstimate(**facts["verdict"])).is_better:
            cause = f"learning did not clearly improve on the shipped model {verdict.rival}"
            _LOG.warning("%s, so its weights are kept; more data, or pairs, may do better", cause)
    elif fault := shortfall(model):
        cure = "learn longer, or at a lower rate"
        if has_inputs:
            cure = f"check that the images are the clean ones and the inputs are not, or {cure}"
        _LOG.warning("the model is %s on held-out images; %s", fault, cure)
    elif is_unchanged:
        cause = "learning never beat the model that it started from, and keeps it"
        _LOG.warning("%s; learn longer, or at a lower rate", cause)
    if (kept := facts.get("contrast_kept", 1)) < _LEAST_CONTRAST:
        cause = f"the model keeps only {kept:.0%} of the light of small objects"
        _LOG.warning("%s; learn longer, or from brighter inputs, before you measure any", cause)


def learn(
    images: Images | Corpus | None = None,
    recipe: Recipe | FinetuneRecipe | str | None = None,
    *,
    inputs: Images | None = None,
    out: PathLike | None = None,
    terms: TermChanges | None = None,
    beta_rule: BetaRule | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    degrade: Degrade | None = None,
    loss: Loss | None = None,
    axes: str | None = None,
) -> Model:
    """Learns a new model: one layer at a time, or end to end if the recipe is of that kind.

    Args:
        images: a folder, a data set's name, or any iterable of arrays or paths. With none, a
            denoiser is learned from the noisy `inputs` alone, by the preset "noisy".
        recipe: a recipe, or the name of a preset. By default "paper". With `inputs` it is "pairs"
            if the shipped denoiser helps them; otherwise, and with `degrade`, it is "restore".
        inputs: the degraded partner of each image, matched by name or in sequences by position.
            The pairs decide the scale and the channels. Without them, the recipe makes inputs.
        out: a run folder, saved to after each layer. An unfinished run there is resumed.
        terms: changes to `analysis.problem.TERMS`. A known name replaces that term, a new name adds
            one, and None drops one. "ipad.NAME" and "cad.NAME" reach one dictionary only.
        beta_rule: conjugate gradient's rule, in place of `hybrid_beta`.
        callback: is given each record of `history.jsonl` as it is made.
        progress: show each stage on standard error as it ends.
        degrade: `degrade(image, rng)` makes the input of a float32 [height, width, channels], which
            has the recipe's channels. What it returns decides the scale and the input's channels.
        loss: `loss(prediction, target)` is a JAX function of two [batch, height, width, channels],
            to minimise in place of the recipe's.
        axes: those of each image, such as "ZYX", where the files or the arrays do not say.
    """
    recipe = preset(recipe) if isinstance(recipe, str) else recipe
    is_new = isinstance(recipe, Recipe | FinetuneRecipe) and getattr(recipe, "start", "") != "model"
    if not (is_new or recipe is None):
        raise InputError("`learn` takes a recipe or a preset; `finetune` starts from a model")
    request = Request(images, inputs, axes, out, degrade, loss, terms, beta_rule)
    return _run(request, recipe, callback, progress)


def finetune(
    model: Model | PathLike | None,
    images: Images | Corpus,
    recipe: FinetuneRecipe | str = "adapt",
    *,
    inputs: Images | None = None,
    out: PathLike | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    degrade: Degrade | None = None,
    loss: Loss | None = None,
    axes: str | None = None,
) -> Model:
    """Trains a model end to end, and returns the version that scored best on held-out images.

    Args:
        model: a model, or anything that `load` takes. None if the recipe starts from scratch.
        images: a folder, a data set's name, or any iterable of arrays or paths. It is read once.
        recipe: a recipe, or the name of a preset. The model's sizes replace the recipe's.
        inputs: as for `learn`. The pairs must have the model's scale.
        out: a run folder, saved to at each check. An unfinished run there is resumed.
        progress: show the steps on standard error.
        loss: as for `learn`. The best version is then the one with the least held-out loss.
        callback, degrade, axes: as for `learn`.
    """
    recipe = finetune_preset(recipe) if isinstance(recipe, str) else recipe
    if not isinstance(recipe, FinetuneRecipe):
        raise InputError("`finetune` takes a FinetuneRecipe or the name of a fine-tuning preset")
    request = Request(images, inputs, axes, out, degrade, loss, model=model)
    return _run(request, recipe, callback, progress)
