"""Many runs at once: batched along an axis of members, over devices, and shared among hosts."""

import contextlib
import dataclasses
import logging
import math
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax

from deepcam_jax._files import PathLike
from deepcam_jax._members import Reports, is_one_cpu
from deepcam_jax._parallel import serial_blas
from deepcam_jax.analysis.conjugate_gradient import BetaRule
from deepcam_jax.analysis.problem import TermChanges
from deepcam_jax.data import datasets
from deepcam_jax.data.corpus import Corpus
from deepcam_jax.data.originals import Degrade
from deepcam_jax.data.scoring import Loss
from deepcam_jax.descent.end_to_end import kept_start
from deepcam_jax.errors import InputError
from deepcam_jax.model.parameters import Model
from deepcam_jax.model.shipped import load
from deepcam_jax.plots import style, sweeps
from deepcam_jax.recipes.presets import any_preset
from deepcam_jax.recipes.recipe import FinetuneRecipe, Recipe
from deepcam_jax.runs import hosts, members, setup, sweep_folder, training
from deepcam_jax.runs.display import Display
from deepcam_jax.runs.driver import Callback, Run, run_batch
from deepcam_jax.runs.learners import Learner
from deepcam_jax.runs.members import Member, list_members
from deepcam_jax.runs.run_folder import BusyError, RunFolder, read_history, stored_config
from deepcam_jax.runs.sweep_data import SweepData

_LOG = logging.getLogger(__name__)
_SECONDS_A_POLL = 0.5


@dataclasses.dataclass(frozen=True)
class _Work:
    """The members of a sweep, by name, and what running them takes."""

    folder: Path
    learner: Learner
    runs: Mapping[str, RunFolder]
    data: SweepData
    callback: Callback | None

    def inputs(self, name: str) -> dict[str, str]:
        recipe = self.runs[name].recipe
        return {"images": self.data.fingerprint(recipe), **self.learner.fingerprints(recipe)}

    def unfinished(self) -> list[str]:
        return [name for name in self.runs if not sweep_folder.has_ended(self.folder / name)]

    def run_all(self, memory_gib: float | None, patience: float) -> Reports:
        """This process's share, and after `patience` seconds any member that no other holds.

        So a sweep ends even if some of its processes never come, or die.
        """
        (number, total), start = hosts.rank(), time.monotonic()
        share = list(self.runs)[number::total]
        while left := self.unfinished():
            assigned = [name for name in left if name in share]
            names = assigned if assigned or time.monotonic() < start + patience else left
            for group in members.groups({name: self.runs[name] for name in names}):
                recipe = self.runs[group[0]].recipe
                size = members.batch_size(recipe, len(group), jax.local_devices(), memory_gib)
                for first in range(0, len(group), size):
                    yield from self._run_batch(group[first : first + size], size)
            if self.unfinished():
                time.sleep(_SECONDS_A_POLL)

    def _callback_of(self, name: str) -> Callback | None:
        callback = self.callback
        return callback and (lambda record: callback({"member": name, **record}))

    def _run_batch(self, names: Sequence[str], length: int) -> Reports:
        with contextlib.ExitStack() as opened:
            held = {}
            for name in names:
                with contextlib.suppress(BusyError):
                    opened.enter_context(self.runs[name].opened(**self.inputs(name)))
                    if not sweep_folder.has_ended(self.folder / name):
                        held[name] = self.runs[name]
            if not held:
                return
            names = members.groups(held)[0]  # another process may have advanced some
            pools = self.data.pools(self.runs[names[0]].recipe)
            runs = [Run(self.runs[name], pools, self._callback_of(name)) for name in names]
            yield from run_batch(self.learner, runs, pools, 1 if is_one_cpu() else length)
            for name, run in zip(names, runs, strict=True):
                if run.failure:
                    sweep_folder.mark_failed(self.folder / name, run.failure)

    def result(self, member: Member) -> sweep_folder.Result:
        run = self.folder / member.name
        reason = sweep_folder.failure(run)
        history = [] if reason else read_history(run)
        if kept_start(history, member.recipe):
            _LOG.warning("%s never beat the model that it started from, and keeps it", member.name)
        score = None if reason else self.data.score(model := load(run), member)
        if not reason and (fault := training.shortfall(model)):
            _LOG.warning("%s is %s on held-out images", member.name, fault)
        return sweep_folder.Result(member.name, member.settings, run, score, reason)


def _write_results(folder: Path, results: Sequence[sweep_folder.Result]) -> None:
    by_setting = sweep_folder.by_setting(results)
    sweep_folder.write_table(folder / "results.csv", sweep_folder.table(results))
    sweep_folder.write_table(folder / "summary.csv", sweep_folder.summary(by_setting))
    figure = sweeps.sweep_figure([(x.settings, x.scores, x.failures) for x in by_setting])
    for name in ("results.png", "results.pdf"):
        style.save_figure(figure, folder / name)


def sweep(
    images: datasets.Images | Corpus,
    recipe: Recipe | FinetuneRecipe | str | None = None,
    *,
    out: PathLike,
    inputs: datasets.Images | None = None,
    model: Model | PathLike | None = None,
    grid: Mapping[str, Sequence[Any]] | None = None,
    ranges: Mapping[str, Sequence[float]] | None = None,
    samples: int = 16,
    terms: TermChanges | None = None,
    beta_rule: BetaRule | None = None,
    callback: Callback | None = None,
    memory_gib: float | None = None,
    timeout: float = 60,
    progress: bool = False,
    degrade: Degrade | None = None,
    loss: Loss | None = None,
    axes: str | None = None,
) -> list[sweep_folder.Result]:
    """Learns or fine-tunes a model for each setting, and ranks them on the same held-out tiles.

    Args:
        images, inputs, terms, beta_rule, degrade, axes: as for `learn`.
        recipe: what every member starts from, of either kind, or the name of a preset. Its
            held-out images and its degradations are those of the ranking. The default is "adapt"
            with a model, and otherwise as for `learn`.
        out: the sweep's folder. Members that have ended there are not run again.
        model: with a fine-tuning recipe, the model to start from, as for `finetune`.
        grid: recipe keys and their values. Every combination is a member.
        ranges: recipe keys and their (low, high), drawn log-uniformly from the recipe's seed.
        samples: how many draws from the ranges. Each is combined with the whole grid.
        callback: as for `learn`. Each record also has the name of its "member".
        memory_gib: the budget of this process. By default 4, or 3/4 of its accelerators' memory.
        timeout: after half as many seconds, a process also takes other processes' free members.
        progress: show on standard error how many members have ended.
        loss: as for `learn`. Members are still ranked by their PSNR.

    Returns:
        The members, best first and failures last. Each has `name`, `settings`, `folder`,
        `held_out_psnr` and `failure`.
    """
    if not timeout > 0 or not (memory_gib is None or 0 < memory_gib < math.inf):
        raise InputError("timeout and memory_gib must be above zero")
    if images is None:
        raise InputError("a sweep ranks its members against true images, so it needs them")
    recipe, folder = any_preset(recipe) if isinstance(recipe, str) else recipe, Path(out)
    if not isinstance(recipe, Recipe | FinetuneRecipe | None):
        raise InputError("`sweep` takes a Recipe, a FinetuneRecipe or the name of a preset")
    images = list(images) if isinstance(images, Iterator) else images  # it may be read again
    request = setup.Request(images, inputs, axes, out, degrade, loss, terms, beta_rule, model)
    corpus, learner, recipe = setup.set_up(request, recipe, swept=[*(grid or ()), *(ranges or ())])
    base, is_first = learner.folder(None, recipe), hosts.rank().number == 0
    members = list_members(recipe, grid or {}, ranges or {}, samples)
    for member in members:
        corpus.check(member.recipe)
    sweep_folder.check_same_sweep(folder, {member.name for member in members})
    runs = {member.name: learner.folder(folder / member.name, member.recipe) for member in members}
    if is_first and isinstance(recipe, Recipe):
        training.warn_of_recipes([run.recipe for run in runs.values()])

    data = SweepData(corpus, recipe, members, stored_config(folder).get("splits_apart", False))
    work = _Work(folder, learner, runs, data, callback)
    for name, run in runs.items():
        run.has_begun(**work.inputs(name))
    sweep_folder.claim(folder, base, runs)
    with serial_blas(), Display(progress and is_first, len(runs), "member") as display:
        for report in work.run_all(memory_gib, timeout / 2):
            if report.records or report.result is not None:
                display.count(len(runs) - len(work.unfinished()))
        results = list(map(work.result, members))

    results.sort(key=lambda x: math.inf if x.held_out_psnr is None else -x.held_out_psnr)
    _write_results(folder, results)
    return results
