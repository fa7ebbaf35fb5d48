"""Runs each check on the device that JAX finds, and on the CPU in a second process.

With no accelerator it runs the accelerator's code paths on the CPU, at a small size. It writes
`report.json` and `report.md`, and exits with 1 if any check failed.
"""

import json
import os
import platform
import subprocess
import sys
import time
import traceback
from collections.abc import Sequence
from logging import getLogger
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
from absl import app, flags, logging

import deepcam_jax
from deepcam_jax._files import write_bytes, write_json
from deepcam_jax._parallel import core_count
from experiments.accelerator.checks import CHECKS, Check

_OUT = flags.DEFINE_string("out", "accelerator", "The folder for the report.")
_ONLY = flags.DEFINE_multi_enum("only", None, list(CHECKS), "Run only these checks.")
_REFERENCE = flags.DEFINE_enum("reference", None, ["small", "full"], "Print the CPU's results.")
_Outcome = dict[str, Any]


def _outcome(check: Check, is_small: bool, calls: int) -> _Outcome:
    """The check's numbers and the time of each call, or else its error. A first call compiles."""
    seconds = []
    try:
        for _ in range(calls):
            start = time.perf_counter()
            numbers = np.asarray(check.work(is_small), float)
            seconds.append(time.perf_counter() - start)
    except Exception:
        return {"error": traceback.format_exc()}
    return {"numbers": numbers.tolist(), "first_seconds": seconds[0], "seconds": seconds[-1]}


def _cpu_outcomes(names: Sequence[str], is_small: bool) -> dict[str, _Outcome]:
    """In a process of its own, since JAX keeps to the device that it first finds."""
    words = [sys.executable, "-m", "experiments.accelerator", *(f"--only={x}" for x in names)]
    words.append(f"--reference={'small' if is_small else 'full'}")
    settings = os.environ | {"JAX_PLATFORMS": "cpu", "DEEPCAM_AS_ACCELERATOR": ""}
    done = subprocess.run(
        words, env=settings, cwd=Path(__file__).parents[2], capture_output=True, text=True
    )
    if done.returncode:
        return {name: {"error": done.stderr or "the CPU's process was killed"} for name in names}
    return json.loads(done.stdout)


def _judged(check: Check, ours: _Outcome, cpu: _Outcome) -> _Outcome:
    if error := ours.get("error") or cpu.get("error"):
        return {"passed": False, "error": error}
    gaps = np.subtract(ours["numbers"], 0 if check.has_closed_form else cpu["numbers"])
    if not np.isfinite(gap := float(np.abs(gaps).max())):
        return {"passed": False, "error": "a result is NaN or infinite"}
    times = {key: ours[key] for key in ("first_seconds", "seconds")} | {
        "cpu_seconds": cpu["seconds"]
    }
    rate = {"members_a_second": check.members / ours["seconds"]} if check.members else {}
    return (
        {"passed": gap <= check.tolerance, "gap": gap, "tolerance": check.tolerance} | times | rate
    )


def _table(report: dict[str, Any]) -> str:
    header = (
        "check",
        "result",
        "gap",
        "compiling (s)",
        "compiled (s)",
        "CPU (s)",
        "members a second",
    )
    rows = [header, ("---",) * len(header)]
    for name, found in report["checks"].items():
        if "error" in found:
            rows.append((name, "FAILED", found["error"].strip().splitlines()[-1], "", "", "", ""))
            continue
        first, later, cpu = (f"{found[x]:.2f}" for x in ("first_seconds", "seconds", "cpu_seconds"))
        rate = f"{found['members_a_second']:.2f}" if "members_a_second" in found else ""
        gap = f"{found['gap']:.1e} {CHECKS[name].unit}, of {found['tolerance']:g} allowed"
        rows.append((name, "passed" if found["passed"] else "FAILED", gap, first, later, cpu, rate))
    return "\n".join([report["device"], "", *(f"| {' | '.join(row)} |" for row in rows), ""])


def report_on(names: Sequence[str], folder: Path) -> int:
    """Runs these checks, writes the report, and returns the exit status."""
    is_small, devices = jax.default_backend() == "cpu", jax.devices()
    device = f"{len(devices)} x {devices[0].device_kind}, beside {core_count()} CPU cores."
    if is_small:
        device = "No accelerator was found. Its code paths ran small, on the CPU; ignore the times."
    logging.info("%s The CPU's own results come first.", device)
    references, checks = _cpu_outcomes(names, is_small), dict[str, _Outcome]()
    versions = {
        "deepcam_jax": deepcam_jax.__version__,
        "jax": jax.__version__,
        "python": platform.python_version(),
    }
    report = {
        "device": device,
        "is_accelerator": not is_small,
        "versions": versions,
        "checks": checks,
    }
    for name in names:
        logging.info("checking %s", name)
        with mock.patch.dict(os.environ, DEEPCAM_AS_ACCELERATOR="1"):
            ours = _outcome(CHECKS[name], is_small, calls=2)
        checks[name] = _judged(CHECKS[name], ours, references[name])
        write_json(folder / "report.json", report)  # each time, in case a later check crashes
        write_bytes(folder / "report.md", _table(report).encode())
    print(_table(report))
    return int(not all(found["passed"] for found in checks.values()))


def main(arguments: list[str]) -> int:
    if arguments[1:]:
        raise app.UsageError(f"unexpected argument {arguments[1]!r}")
    for library in ("jax", "deepcam_jax", "fontTools"):
        getLogger(library).setLevel("ERROR")
    names = _ONLY.value or list(CHECKS)
    if not _REFERENCE.value:
        return report_on(names, Path(_OUT.value))
    # On a CPU, members take turns, so a longer sweep compiles nothing new.
    calls = {name: 1 if CHECKS[name].members > 1 else 2 for name in names}
    print(
        json.dumps({x: _outcome(CHECKS[x], _REFERENCE.value == "small", calls[x]) for x in names})
    )
    return 0


if __name__ == "__main__":
    app.run(main)
