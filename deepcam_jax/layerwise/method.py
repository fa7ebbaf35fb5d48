"""A researcher's changes to the method: the terms of each objective, and the β rule."""

import contextlib
import logging
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from deepcam_jax.analysis import problem
from deepcam_jax.analysis._static import static_function
from deepcam_jax.analysis.conjugate_gradient import BetaRule, hybrid_beta
from deepcam_jax.recipes.functions import function_name

_LOG = logging.getLogger(__name__)


class Solver(NamedTuple):
    """How one kind of dictionary is learned. It is a static argument of `jit`."""

    terms: problem.StaticChanges = ()
    beta_rule: BetaRule = hybrid_beta


class Method(NamedTuple):
    ipad: Solver = Solver()
    cad: Solver = Solver()


def _changes_for(dictionary: str, terms: problem.TermChanges) -> problem.TermChanges:
    """The changes to both dictionaries, and over them those to this one alone."""
    both, own = {}, {}
    for key, term in terms.items():
        prefix, _, name = str(key).partition(".")
        if not (name and prefix in Method._fields):
            both[key] = term
        elif prefix == dictionary:
            own[name] = term
    withdrawn = {name for name in both if own.get(name, True) is None} - problem.TERMS.keys()
    return {name: term for name, term in (both | own).items() if name not in withdrawn}


def chosen_method(terms: problem.TermChanges | None, beta_rule: BetaRule | None) -> Method:
    """The paper's method with these changes. "ipad.NAME" and "cad.NAME" reach one dictionary."""
    if not isinstance(terms, Mapping):
        terms = dict(problem.static_changes(terms))  # None, or else an error
    rule = static_function(hybrid_beta if beta_rule is None else beta_rule, "beta_rule")
    changes = [problem.static_changes(_changes_for(name, terms)) for name in Method._fields]
    problem.warn_of_near_misses(name for own in changes for name, _ in own)
    return Method(*(Solver(own, rule) for own in changes))


def method_names(method: Method) -> dict[str, Any]:
    """What a run records of its "terms" and its "beta_rule". The paper's method has neither."""
    ipad, cad = (
        {name: term and function_name(term) for name, term in solver.terms} for solver in method
    )
    terms = dict(sorted(ipad.items() & cad.items()))
    for prefix, own in zip(Method._fields, (ipad, cad), strict=True):
        terms |= {f"{prefix}.{name}": own[name] for name in sorted(own.keys() - terms.keys())}
    rule = method.ipad.beta_rule
    names = {"terms": terms, "beta_rule": rule is not hybrid_beta and function_name(rule)}
    return {key: value for key, value in names.items() if value}


def probes(method: Method) -> dict[str, float]:
    """What each of the user's functions gives on a fixed small problem.

    A name misses a weight that is read from elsewhere, and an edit to the body. A value does not.
    """
    rng = np.random.default_rng(0)
    rows, columns, duals = (
        rng.normal(size=shape).astype(np.float32) / 3 for shape in [(4, 9), (3, 9, 32), (6, 4, 9)]
    )
    atoms, eye = rows / np.linalg.norm(rows, axis=1, keepdims=True), np.eye(9, dtype=np.float32)
    posed = (
        atoms,
        problem.Batch(*columns),
        problem.Geometry(duals, eye),
        problem.Weights(9, 2, 1, 3),
    )
    calls: dict[str, Any] = {
        f"{prefix}.{name}": (term, posed)
        for prefix, solver in method._asdict().items()
        for name, term in solver.terms
        if term
    }
    if method.ipad.beta_rule is not hybrid_beta:
        calls["beta_rule"] = (
            method.ipad.beta_rule,
            (rows, 0.9 * rows, rows - atoms / 2, atoms + rows),
        )
    values = {}
    for key, (function, arguments) in calls.items():
        # One that needs the true shapes goes by its name alone. The solver reports real faults.
        with contextlib.suppress(Exception), jax.default_matmul_precision("highest"):
            values[key] = float(function(*jax.device_put(arguments)))
    if not math.isfinite(values.get("beta_rule", 0)):
        _LOG.warning("beta_rule gave NaN or infinity on a trial; such steps are steepest descent")
    return {key: value for key, value in values.items() if math.isfinite(value)}
