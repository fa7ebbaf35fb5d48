"""Takes a batch of runs to their end, and keeps their histories, checkpoints and models."""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import jax

from deepcam_jax._files import PathLike
from deepcam_jax._members import member
from deepcam_jax._parallel import serial_blas
from deepcam_jax._progress import Progress, Record
from deepcam_jax.errors import DivergedError
from deepcam_jax.model.parameters import Model, Parameters
from deepcam_jax.recipes.batch import Recipes
from deepcam_jax.recipes.provenance import with_run
from deepcam_jax.runs.run_folder import Checkpoint, RunFolder
from deepcam_jax.samples import datasets
from deepcam_jax.samples.pool import Pools, build_pools
from deepcam_jax.samples.tiles import Samples

Callback = Callable[[Record], object]


class Learner(Protocol):
    """What differs between layer-wise learning and fine-tuning. `recipe` is of its own kind."""

    def folder(self, path: PathLike | None, recipe: Any) -> RunFolder: ...

    def fingerprints(self, recipe: Any) -> dict[str, str]:
        """Of what a run starts from, besides the images."""

    def stages(
        self, samples: Samples, recipes: Recipes[Any], saved: Sequence[Checkpoint]
    ) -> Iterator[Progress]:
        """Goes on from each member's checkpoint. They have all come equally far."""

    def model(self, recipe: Any, parameters: Parameters) -> Model:
        """With the provenance of earlier runs alone."""


class Run:
    """One member of a batch, in a folder that is open. It ends with a `model` or a `failure`."""

    def __init__(self, folder: RunFolder, images_name: str, callback: Callback | None) -> None:
        self.folder, self.saved = folder, folder.checkpoint()
        self.history = list(self.saved.history)
        self.model: Model | None = None
        self.failure: str | None = None
        self._images_name, self._callback = images_name, callback

    def take(self, progress: Progress, index: int, learner: Learner) -> None:
        """Keeps the part of a report that belongs to member `index`."""
        records = [each[index if len(each) > 1 else 0] for each in progress.records]
        if failures := [record["failure"] for record in records if "failure" in record]:
            self.failure = failures[0]
            return
        self.history += records
        if progress.state is not None:
            self.folder.save_checkpoint(
                jax.tree.leaves(member(progress.state, index)), self.history
            )
        if progress.result is not None:
            self._finish(learner.model(self.folder.recipe, member(progress.result, index)))
        if self._callback:
            for record in copy.deepcopy(records):
                self._callback(record)

    def _finish(self, model: Model) -> None:
        score = max(one["held_out_psnr"] for one in self.history if "held_out_psnr" in one)
        recipe, changes = self.folder.recipe, self.folder.changes
        provenance = with_run(model.provenance, recipe, self._images_name, score, changes)
        self.model = Model(model.architecture, model.parameters, provenance)
        self.folder.finish(self.model, self.history)


def run_batch(
    learner: Learner, runs: Sequence[Run], pools: Pools, length: int = 1
) -> Iterator[Progress]:
    """Passes on each report once the runs have taken it. The batch is padded to `length`."""
    padded = [*runs, *[runs[-1]] * (length - len(runs))]
    recipes = Recipes([run.folder.recipe for run in padded])
    samples = Samples.of(pools, recipes.shared)
    for progress in learner.stages(samples, recipes, [run.saved for run in padded]):
        for index, run in enumerate(runs):
            if not run.failure:
                run.take(progress, index, learner)
        if all(run.failure for run in runs):
            return
        yield progress


def load_pools(images: datasets.Images, recipe: Any) -> Pools:
    return build_pools(datasets.training_images(images), recipe, recipe.least_image_side)


def run_alone(
    learner: Learner,
    folder: RunFolder,
    images: datasets.Images,
    callback: Callback | None,
    show: Callable[[Progress], object],
) -> Model:
    """A batch of one, from wherever its folder was left."""
    pools = load_pools(images, folder.recipe)
    fingerprints = learner.fingerprints(folder.recipe)
    with serial_blas(), folder.opened(images=pools.fingerprint, **fingerprints):
        if finished := folder.finished_model():
            return finished
        run = Run(folder, datasets.describe(images), callback)
        for progress in run_batch(learner, [run], pools):
            show(progress)
    if run.model is None:
        raise DivergedError(run.failure)
    return run.model
