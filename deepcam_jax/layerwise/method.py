"""A researcher's changes to the method: the terms of each objective, the β rule and the loss."""

import contextlib
import logging
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from deepcam_jax.analysis import problem
from deepcam_jax.analysis._static import static_function
from deepcam_jax.analysis.conjugate_gradient import BetaRule, hybrid_beta
from deepcam_jax.data.scoring import Loss
from deepcam_jax.descent.losses import root_error
from deepcam_jax.errors import InputError, unknown
from deepcam_jax.recipes.functions import function_name

_LOG = logging.getLogger(__name__)
_DICTIONARIES = ("ipad", "cad")


class Solver(NamedTuple):
    """How one kind of dictionary is learned. It is a static argument of `jit`."""

    terms: problem.StaticChanges = ()
    beta_rule: BetaRule = hybrid_beta


class Method(NamedTuple):
    ipad: Solver = Solver()
    cad: Solver = Solver()
    loss: Loss = root_error


def _changes_for(dictionary: str, terms: problem.TermChanges) -> problem.TermChanges:
    """The changes to both dictionaries, and over them those to this one alone."""
    both, own = {}, {}
    for key, term in terms.items():
        prefix, _, name = str(key).partition(".")
        if not (name and prefix in _DICTIONARIES):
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
    changes = [problem.static_changes(_changes_for(name, terms)) for name in _DICTIONARIES]
    problem.warn_of_near_misses(name for own in changes for name, _ in own)
    return Method(Solver(changes[0], rule), Solver(changes[1], rule))


def method_names(method: Method) -> dict[str, Any]:
    """What a run records of its "terms" and its "beta_rule". The paper's method has neither."""
    ipad = {name: term and function_name(term) for name, term in method.ipad.terms}
    cad = {name: term and function_name(term) for name, term in method.cad.terms}
    terms = dict(sorted(ipad.items() & cad.items()))
    for prefix, own in zip(_DICTIONARIES, (ipad, cad), strict=True):
        terms |= {f"{prefix}.{name}": own[name] for name in sorted(own.keys() - terms.keys())}
    rule = method.ipad.beta_rule
    names = {"terms": terms, "beta_rule": rule is not hybrid_beta and function_name(rule)}
    return {key: value for key, value in names.items() if value}


def check_term_weights(method: Method, names: Iterable[str]) -> None:
    """Refuses a weight that would multiply no term."""
    known = [
        prefix + name
        for dictionary, solver in zip(_DICTIONARIES, method[:2], strict=True)
        for name in problem.chosen_terms(dict(solver.terms))
        for prefix in ("", f"{dictionary}.")
    ]
    for name in sorted(set(names).difference(known)):
        raise unknown("term to weigh", name, dict.fromkeys(known))


def _probe_problem(count: int) -> tuple[Any, ...]:
    rng, eye = np.random.default_rng(0), np.eye(9, dtype=np.float32)
    shapes = (count, 9), (3, 9, 32), (6, 4, 9)
    rows, columns, duals = (rng.normal(size=shape).astype(np.float32) / 3 for shape in shapes)
    atoms, weights = rows / np.linalg.norm(rows, axis=1, keepdims=True), problem.Weights(9, 2, 1, 3)
    return rows, atoms, problem.Batch(*columns), problem.Geometry(duals, eye), weights


def _tried(function: Callable[..., Any], *arguments: Any) -> np.ndarray | None:
    """Its value, or None if it fails: it may need the true shapes, and the solver will tell."""
    with contextlib.suppress(Exception), jax.default_matmul_precision("highest"):
        return np.asarray(function(*jax.device_put(arguments)), float)
    return None


def probes(method: Method) -> dict[str, float]:
    """What each of the user's functions gives on a fixed small problem. A bad term is refused.

    A name misses a weight that is read from elsewhere, and an edit to the body. A value does not.
    """
    (rows, atoms, *posed), values = _probe_problem(4), {}
    for prefix, solver in zip(_DICTIONARIES, method[:2], strict=True):
        for name, term in solver.terms:
            if term is None or (value := _tried(term, atoms, *posed)) is None:
                continue
            if value.shape:
                raise InputError(f"the term {name!r} must return a scalar, not shape {value.shape}")
            # A term may be finite only where there are more atoms than taps.
            if not (np.isfinite(value) or np.isfinite(_tried(term, *_probe_problem(12)[1:]) or 0)):
                raise InputError(f"the term {name!r} gave NaN, infinity or None; make it finite")
            values[f"{prefix}.{name}"] = float(value)
    if (rule := method.ipad.beta_rule) is not hybrid_beta:
        value = _tried(rule, rows, 0.9 * rows, rows - atoms / 2, atoms + rows)
        values |= {} if value is None or value.shape else {"beta_rule": float(value)}
    if not math.isfinite(values.get("beta_rule", 0)):
        _LOG.warning("beta_rule gave NaN or infinity on a trial; such steps are steepest descent")
    return {key: value for key, value in values.items() if math.isfinite(value)}
