"""Names for users' functions, by which a run folder tells one experiment from another."""

import collections
import functools
import inspect
import math
import numbers
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

_LONE_FUNCTIONS = ("beta_rule", "degrade", "loss_function")


def _name_and_values(function: Any) -> tuple[str, Mapping[str, Any]]:
    function = inspect.unwrap(function)
    if isinstance(function, functools.partial):
        name, values = _name_and_values(function.func)
        return name, {**values, **function.keywords}
    if not inspect.isfunction(function):
        name, owner = type(function).__name__, getattr(function, "__self__", function)
        return getattr(function, "__qualname__", name), getattr(owner, "__dict__", {})
    defaults = {key: x.default for key, x in inspect.signature(function).parameters.items()}
    return function.__name__, {**inspect.getclosurevars(function).nonlocals, **defaults}


def function_name(function: Callable[..., Any]) -> str:
    """Its name and any numbers that are bound to it, as in `l1(weight=0.1)`."""
    name, values = _name_and_values(function)
    keys = sorted(key for key, value in values.items() if isinstance(value, numbers.Real))
    bound = ", ".join(f"{key}={np.asarray(values[key]).item()!r}" for key in keys)
    return f"{name}({bound})" if bound else name


def recorded_names(record: Mapping[str, Any]) -> dict[str, Any]:
    """The user's own functions in a `config.json` or in a model's provenance, if any."""
    terms = record.get("terms")
    names = dict(terms) if isinstance(terms, Mapping) else {}
    return names | {key: record[key] for key in _LONE_FUNCTIONS if key in record}


def describe_changes(record: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={name}" for key, name in sorted(recorded_names(record).items()))


def _words(name: object) -> set[str]:
    return set(re.findall(r"\w+(?:=[^,()]+)?", str(name)))


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """How the functions of a stored run differ from these: by name, or by their "probes"."""
    then = collections.defaultdict(lambda: "stock", recorded_names(old))
    now = collections.defaultdict(lambda: "stock", recorded_names(new))
    keys = sorted({*then, *now})
    renamed = [f"{k}={then[k]}, not {now[k]}" for k in keys if _words(now[k]) - _words(then[k])]
    before, after = old.get("probes", {}), new.get("probes", {})
    both = sorted(before.keys() & after.keys())
    edited = [key for key in both if not math.isclose(before[key], after[key], rel_tol=1e-4)]
    return renamed or [f"a function for {key} that gave other values" for key in edited[:1]]
