"""A sweep's folder: `sweep.json`, a run folder for each member, and tables of results."""

import csv
import io
import json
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
