"""A sweep's folder: `sweep.json`, a run folder for each member, and tables of results."""

import collections
import csv
import io
import json
import math
import statistics
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from deepcam_jax._files import is_there, write_bytes, write_json
from deepcam_jax.errors import InputError
from deepcam_jax.model.file import MODEL_FILE_NAME
from deepcam_jax.recipes.settings import as_text
from deepcam_jax.runs.run_folder import RunFolder, holds, stored_config
from deepcam_jax.upgrade import FORMAT_VERSION

_MANIFEST, _FAILURE = "sweep.json", "failed.json"
_SEEDS = ("seed", "sampling_seed")


class Result(NamedTuple):
    """One member's outcome: a score, or the reason that it failed."""

    name: str
    settings: dict[str, Any]
    folder: Path
    held_out_psnr: float | None
    failure: str | None


def check_same_sweep(folder: Path, names: Collection[str]) -> None:
    """Refuses the folder of another sweep. A sweep that only adds members is the same one."""
    if holds(folder, _MANIFEST):
        for name in stored_config(folder).get("members", []):
            if name not in names:
                raise InputError(
                    f"{folder} holds another sweep, with the member {name}; a sweep may gain "
                    "values, but not keys, so choose another folder"
                )


def claim(folder: Path, base: RunFolder, names: Collection[str]) -> None:
    manifest = {"format": FORMAT_VERSION, "kind": base.kind, "recipe": base.recipe.to_dict()}
    manifest = stored_config(folder) | manifest | base.changes
    write_json(folder / _MANIFEST, manifest | {"members": list(names)})


def mark_failed(run: Path, reason: str) -> None:
    write_json(run / _FAILURE, {"reason": reason})


def failure(run: Path) -> str | None:
    path = run / _FAILURE
    return json.loads(path.read_bytes())["reason"] if path.exists() else None


def has_ended(run: Path) -> bool:
    return any(is_there(run / name) for name in (MODEL_FILE_NAME, _FAILURE))


def table(results: Sequence[Result]) -> list[list[str]]:
    """A header and a row for each member, in the order given."""
    keys = list(results[0].settings)
    rows = [["rank", *keys, "held_out_psnr", "status", "reason", "run"]]
    for rank, result in enumerate(results, 1):
        values = [as_text(result.settings[key]) or "none" for key in keys]
        if result.failure is None:
            score = f"{result.held_out_psnr:.4f}"
            rows.append([str(rank), *values, score, "done", "", result.name])
        else:
            rows.append(["", *values, "", "failed", result.failure, result.name])
    return rows


def write_table(path: Path, rows: list[list[str]]) -> None:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    write_bytes(path, text.getvalue().encode())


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
