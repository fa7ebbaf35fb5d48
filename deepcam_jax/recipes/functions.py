"""Names for users' functions, by which a run folder tells one experiment from another."""

import collections
import functools
import hashlib
import inspect
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

_LONE_FUNCTIONS = ("beta_rule", "degrade", "loss_function")
_DEEPEST = 3  # a function may close over itself


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:8]


def _spelling(value: Any, depth: int) -> str | None:
    """None for a value that may change as a run goes on, or read otherwise in another process."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        return repr(array.item()) if array.size == 1 else f"<array {_digest(array.tobytes())}>"
    if isinstance(value, numbers.Number | str):
        return repr(value)
    if isinstance(value, tuple):
        return f"({', '.join(_spelling(item, depth) or '...' for item in value)})"
    return function_name(value, depth + 1) if callable(value) and depth < _DEEPEST else None


def _parts(function: Any) -> tuple[str, Mapping[Any, Any]]:
    """A callable's own name, and the values that it holds."""
    function = inspect.unwrap(function)
    if isinstance(function, functools.partial):
        name, held = _parts(function.func)
        return name, {**held, **dict(enumerate(function.args)), **function.keywords}
    if inspect.ismethod(function):
        return function.__qualname__, getattr(function.__self__, "__dict__", {})
    if not inspect.isfunction(function):
        if hasattr(function, "__name__"):
            return function.__name__, {}
        return type(function).__name__, getattr(function, "__dict__", {})
    name, code, read = function.__name__, function.__code__, inspect.getclosurevars(function)
    if name == "<lambda>":
        constants = [one for one in code.co_consts if not inspect.iscode(one)]
        name = f"<lambda {_digest(repr((code.co_code, code.co_names, constants)).encode())}>"
    parameters = inspect.signature(function).parameters.values()
    defaults = {one.name: one.default for one in parameters if one.default is not one.empty}
    return name, {**read.nonlocals, **defaults}


def function_name(function: Callable[..., Any], depth: int = 0) -> str:
    """Its name and the values that it holds, as in `l1(weight=0.1)`.

    The module is left out, so that a function may move from a notebook to a file.
    """
    name, held = _parts(function)
    pairs = [(key, _spelling(held[key], depth)) for key in sorted(held, key=str)]
    values = [f"{key}={text}" if isinstance(key, str) else text for key, text in pairs if text]
    return f"{name}({', '.join(values)})" if values else name


def recorded_names(record: Mapping[str, Any]) -> dict[str, Any]:
    """The user's own functions in a `config.json` or in a model's provenance, if any."""
    terms = record.get("terms")
    names = dict(terms) if isinstance(terms, Mapping) else {}
    return names | {key: record[key] for key in _LONE_FUNCTIONS if key in record}


def describe_changes(record: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={name}" for key, name in sorted(recorded_names(record).items()))


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """How the functions of a stored run differ from these: by name, or by their "probes"."""
    then = collections.defaultdict(lambda: "stock", recorded_names(old))
    now = collections.defaultdict(lambda: "stock", recorded_names(new))
    keys = sorted({*then, *now})
    renamed = [f"{key}={then[key]}, not {now[key]}" for key in keys if then[key] != now[key]]
    before, after = old.get("probes", {}), new.get("probes", {})
    both = sorted(before.keys() & after.keys())
    edited = [key for key in both if not math.isclose(before[key], after[key], rel_tol=1e-4)]
    return renamed or [f"a function for {key} that gave other values" for key in edited[:1]]
