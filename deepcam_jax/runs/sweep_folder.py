"""A sweep's folder: `sweep.json`, a run folder for each member, and `results.csv`."""

import csv
import io
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from deepcam_jax._files import write_bytes, write_json
from deepcam_jax.errors import InputError
from deepcam_jax.model.file import MODEL_FILE_NAME
from deepcam_jax.recipes.recipe import Recipe
from deepcam_jax.recipes.settings import as_text
from deepcam_jax.runs.members import Member
from deepcam_jax.runs.run_folder import holds
from deepcam_jax.runs.versions import FOLDER_FORMAT, read_config

_MANIFEST, _FAILURE = "sweep.json", "failed.json"


class Result(NamedTuple):
    """One member's outcome: a score, or the reason that it failed."""

    name: str
    settings: dict[str, Any]
    folder: Path
    held_out_psnr: float | None
    failure: str | None


def version(folder: Path) -> int:
    """A sweep keeps the format that it began in, so that all its members follow the same rules."""
    return read_config(folder / _MANIFEST)["format"] if holds(folder, _MANIFEST) else FOLDER_FORMAT


def claim(folder: Path, base: Recipe, members: Sequence[Member], write: bool) -> None:
    """Refuses the folder of another sweep. A sweep that only adds members is the same one."""
    names, path = [member.name for member in members], folder / _MANIFEST
    if holds(folder, _MANIFEST):
        dropped = [name for name in read_config(path).get("members", []) if name not in names]
        if dropped:
            raise InputError(
                f"{folder} holds another sweep, with {dropped[0]}; choose another folder"
            )
    if write:
        write_json(path, {"format": version(folder), "recipe": base.to_dict(), "members": names})


def mark_failed(run: Path, reason: str) -> None:
    write_json(run / _FAILURE, {"reason": reason})


def failure(run: Path) -> str | None:
    return (
        json.loads((run / _FAILURE).read_bytes())["reason"] if (run / _FAILURE).exists() else None
    )


def has_ended(run: Path) -> bool:
    return (run / MODEL_FILE_NAME).exists() or (run / _FAILURE).exists()


def table(results: Sequence[Result]) -> list[list[str]]:
    """A header and a row for each member, in the order given."""
    keys = list(results[0].settings)
    rows = [["rank", *keys, "held_out_psnr", "status", "reason", "run"]]
    for rank, result in enumerate(results, 1):
        values = [as_text(result.settings[key]) for key in keys]
        if result.failure is None:
            rows.append(
                [str(rank), *values, f"{result.held_out_psnr:.4f}", "done", "", result.name]
            )
        else:
            rows.append(["", *values, "", "failed", result.failure, result.name])
    return rows


def write_results(folder: Path, results: Sequence[Result]) -> None:
    text = io.StringIO()
    csv.writer(text).writerows(table(results))
    write_bytes(folder / "results.csv", text.getvalue().encode())
