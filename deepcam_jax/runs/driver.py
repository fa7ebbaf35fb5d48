"""Takes a batch of runs to their end, and keeps their histories, checkpoints and models."""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax

from deepcam_jax._members import Progress, Record, Reports, member
from deepcam_jax.data.pool import Pools
from deepcam_jax.data.scoring import contrast_kept, untouched_psnr
from deepcam_jax.data.tiles import Sampler, Samples
from deepcam_jax.descent.end_to_end import validation_score
from deepcam_jax.evaluation.risk import estimate_risk
from deepcam_jax.images import dihedral
from deepcam_jax.images.ranges import UNIT
from deepcam_jax.model.context import Context
from deepcam_jax.model.parameters import Model
from deepcam_jax.model.shipped import load
from deepcam_jax.plots.comparison import before_and_after, before_and_removed
from deepcam_jax.recipes.batch import Recipes
from deepcam_jax.recipes.provenance import with_run
from deepcam_jax.runs.learners import Learner
from deepcam_jax.runs.run_folder import RunFolder

Callback = Callable[[Record], object]


class Run:
    """One member of a batch, in a folder that is open. It ends with a `model` or a `failure`."""

    def __init__(self, folder: RunFolder, pools: Pools, callback: Callback | None) -> None:
        self.folder, self.saved = folder, folder.checkpoint()
        self.history = list(self.saved.history)
        self.model: Model | None = None
        self.failure: str | None = None
        self._pools, self._callback = pools, callback

    def take(self, progress: Progress, index: int, learner: Learner) -> None:
        """Keeps the part of a report that belongs to member `index`."""
        records = [each[index if len(each) > 1 else 0] for each in progress.records]
        if failures := [record["failure"] for record in records if "failure" in record]:
            self.failure = failures[0]
            return
        self.history += records
        if progress.interim is not None:
            recipe = self.folder.recipe.cut_to(len(progress.interim.layers))
            model = learner.model(recipe, member(progress.interim, index))
            self.folder.save_interim(self._described(model, recipe, records[-1]))
        if progress.state is not None:
            arrays = jax.tree.leaves(member(progress.state, index))
            self.folder.save_checkpoint(arrays, self.history)
        if progress.result is not None:
            self._finish(learner.model(self.folder.recipe, member(progress.result, index)))
        if self._callback:
            for record in copy.deepcopy(records):
                self._callback(record)

    def _scores(self, model: Model, recipe: Any, record: Record) -> dict[str, Any]:
        held_out, sizes = Sampler(self._pools.held_out, recipe), model.architecture
        facts = {"held_out_psnr": record["held_out_psnr"]}
        facts["untouched_psnr"] = untouched_psnr(held_out, sizes)
        is_alike = sizes.channels == sizes.output_channels
        if self._pools.has_inputs and model.scale == 1 and is_alike:
            facts["contrast_kept"] = contrast_kept(held_out, model)
        return facts

    def _or_shipped(self, model: Model, recipe: Any) -> tuple[Model, dict[str, Any]]:
        """A model that has seen no truth, or the shipped one unless that is clearly worse."""
        verdict = estimate_risk(model, self._pools.held_out)
        if not verdict.is_better:
            shipped, wanted = load(verdict.rival), recipe.neighbours
            usual = shipped.step(Context) or wanted
            context = dataclasses.replace(usual, count=wanted.count, axis=wanted.axis)
            model = shipped.with_context(context)
        return model, {"noise": list(self._pools.noise), "verdict": verdict._asdict()}

    def _described(self, model: Model, recipe: Any, record: Record) -> Model:
        """The model with its provenance and its preprocessing."""
        pools = self._pools
        steps = pools.steps + recipe.steps_on_planes
        model = Model(model.architecture, model.parameters, model.provenance, steps=steps)
        if pools.noise:
            model, facts = self._or_shipped(model, recipe)
        else:
            facts = self._scores(model, recipe, record)
        facts |= {key: value for key, value in self.folder.changes.items() if key != "probes"}
        if pools.training.symmetries != dihedral.ALL:
            facts["symmetries"] = list(pools.training.symmetries)
        if (levels := model.levels).outputs != UNIT and not (
            recipe.measure_noise or recipe.one_sided
        ):
            dtype = levels.output_type or levels.input_type or "f"
            facts["range"] = levels.outputs.stored_as(dtype)
        provenance = with_run(model.provenance, recipe, pools.flags, facts)
        return dataclasses.replace(model, provenance=provenance)

    def _finish(self, model: Model) -> None:
        records = (record for record in self.history if record["stage"] in ("synthesis", "descent"))
        kept = max(records, key=lambda record: validation_score(record, self.folder.recipe))
        self.model = self._described(model, self.folder.recipe, kept)
        held_out, final = Sampler(self._pools.held_out, self.folder.recipe), self.model
        if self._pools.noise:
            self.folder.save_picture(lambda: before_and_removed(final, held_out.pool))
        elif held_out.pool.pieces[0].input is not None or model.scale == 1:
            self.folder.save_picture(lambda: before_and_after(model, held_out))
        self.folder.finish(self.model, self.history)


def run_batch(learner: Learner, runs: Sequence[Run], pools: Pools, length: int = 1) -> Reports:
    """Passes on each report once the runs have taken it. The batch is padded to `length`."""
    padded = [*runs, *[runs[-1]] * (length - len(runs))]
    recipes = Recipes([run.folder.recipe for run in padded])
    samples = Samples.of(pools, recipes.shared)
    if "loss_function" in learner.changes:  # it may depend on the level, which flat tiles lack
        samples = Samples(*(sampler.changed(keep_flat=False) for sampler in samples))
    for progress in learner.stages(samples, recipes, [run.saved for run in padded]):
        for index, run in enumerate(runs):
            if not run.failure:
                run.take(progress, index, learner)
        if all(run.failure for run in runs):
            return
        yield progress
