"""The operations that one run sends to its device, by XLA's cost analysis of each compiled call."""

import collections
import functools
import threading
from typing import Any
from unittest import mock

import jax
from jax.extend import core

import deepcam_jax
from deepcam_jax import _members
from deepcam_jax.runs.members import member_bytes
from experiments import harness

PRESETS = ("quick", "paper", "deep")


def _repeats(jaxpr: Any, iterations: int) -> float:
    """XLA counts a loop's body once. These are the rest of its turns."""
    total = 0.0
    for equation in jaxpr.eqns:
        settings = equation.params
        if equation.primitive.name == "scan":
            total += (settings["length"] - 1) * flops(settings["jaxpr"], iterations)
        elif equation.primitive.name == "while":
            total += (iterations - 1) * flops(settings["body_jaxpr"], 1)
        total += sum(_repeats(inner, iterations) for inner in core.jaxprs_in_params(settings))
    return total


def flops(jaxpr: core.ClosedJaxpr, iterations: int = 1) -> float:
    """With each `while` loop taken `iterations` times."""
    shapes = (jax.ShapeDtypeStruct(one.shape, one.dtype) for one in jaxpr.in_avals)
    costs = jax.jit(core.jaxpr_as_fun(jaxpr)).lower(*shapes).cost_analysis() or {}
    return max(costs.get("flops", 0), 0) + _repeats(jaxpr.jaxpr, iterations)


def _run_costs(recipe: deepcam_jax.Recipe) -> dict[str, float]:
    compiled, lock, calls = _members._compiled, threading.Lock(), collections.Counter[Any]()

    def counted(arguments: Any, **static: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        shapes = tuple(jax.ShapeDtypeStruct(one.shape, one.dtype) for one in leaves)
        with lock:
            calls[tree, shapes, tuple(static.items())] += 1
        return compiled(arguments, **static)

    with mock.patch.object(_members, "_compiled", counted):
        deepcam_jax.learn(harness.images("T91"), recipe)
    by_function: dict[str, float] = collections.defaultdict(float)
    for (tree, shapes, items), count in calls.items():
        static = dict(items)
        jaxpr = jax.make_jaxpr(functools.partial(compiled, **static))(tree.unflatten(shapes))
        iterations = dict(static["static"]).get("max_iterations", 1)
        by_function[static["function"].__name__] += count * flops(jaxpr, iterations)
    return dict(by_function)


def main() -> None:
    result = {}
    for name in PRESETS[: 1 if harness.SMOKE.value else None]:
        recipe = harness.recipe(name)
        result[name] = {"bytes": member_bytes(recipe), "flops": _run_costs(recipe)}
    harness.write_result("costs", result)


if __name__ == "__main__":
    harness.run(main)
