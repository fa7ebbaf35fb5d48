"""A sweep's members, gathered by their settings: seeds are repeats, and not settings."""

import collections
import math
import statistics
from collections.abc import Sequence
from typing import Any, NamedTuple

from deepcam_jax.recipes.settings import as_text
from deepcam_jax.runs.sweep_folder import Result

_SEEDS = ("seed", "sampling_seed")


class Repeats(NamedTuple):
    """The members that differ only in their seeds."""

    settings: dict[str, Any]
    scores: list[float]  # of those that did not fail
    failures: int

    @property
    def mean(self) -> float:
        return statistics.fmean(self.scores) if self.scores else math.nan

    @property
    def deviation(self) -> float:
        """The sample standard deviation, which needs two scores."""
        return statistics.stdev(self.scores) if self.scores[1:] else math.nan


def by_setting(results: Sequence[Result]) -> list[Repeats]:
    """The best mean first, and last any setting at which every member failed."""
    groups = collections.defaultdict(list)
    for result in results:
        settings = tuple(item for item in result.settings.items() if item[0] not in _SEEDS)
        groups[settings].append(result.held_out_psnr)
    every = [
        Repeats(dict(settings), [x for x in scores if x is not None], scores.count(None))
        for settings, scores in groups.items()
    ]
    return sorted(every, key=lambda repeats: -repeats.mean if repeats.scores else math.inf)


def summary(every: Sequence[Repeats]) -> list[list[str]]:
    """A header, and a row for each setting."""
    rows = [[*every[0].settings, "mean", "deviation", "repeats", "failed"]]
    for repeats in every:
        values = (as_text(value) or "none" for value in repeats.settings.values())
        figures = ("" if math.isnan(x) else f"{x:.4f}" for x in (repeats.mean, repeats.deviation))
        rows.append([*values, *figures, str(len(repeats.scores)), str(repeats.failures)])
    return rows
