"""ConvGOAL+ beside pymanopt, and h through Q beside the dense Toeplitz form."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pymanopt

import deepcam_jax
from deepcam_jax._members import member, shared
from deepcam_jax.analysis import objectives, problem, toeplitz
from deepcam_jax.data.originals import Originals
from deepcam_jax.data.tiles import Sampler
from deepcam_jax.layerwise import cad, ipad
from deepcam_jax.layerwise.dictionaries import DictionaryProblem, gaussian_start
from deepcam_jax.layerwise.patches import layer_data
from deepcam_jax.recipes.batch import Recipes
from experiments import harness
from experiments.benchmarks import timing

_CALLS = 30
_BETA_RULES = ("HestenesStiefel", "PolakRibiere", "HagerZhang")


def _pymanopt_solver(
    start: np.ndarray, task: DictionaryProblem, weights: problem.Weights
) -> Callable[[str, int], np.ndarray]:
    """Works in a basis of the feasible subspace, where the manifold is pymanopt's Oblique."""
    kept, directions = np.linalg.eigh(np.asarray(task.geometry.projector, np.float64))
    basis, data = (
        directions[:, kept > 0.5],
        jax.device_put((task.batches[0], task.geometry, weights)),
    )
    value = jax.jit(functools.partial(problem.objective, squared=True))
    gradient, manifold = (
        jax.jit(jax.grad(value)),
        pymanopt.manifolds.Oblique(basis.shape[1], len(start)),
    )

    # pymanopt asks again for the cost at the point that its line search has just accepted.
    @functools.lru_cache(maxsize=2)
    def cached_cost(atoms: bytes) -> float:
        return float(value(np.frombuffer(atoms, np.float32).reshape(start.shape), *data))

    @pymanopt.function.numpy(manifold)
    def cost(point: np.ndarray) -> float:
        return cached_cost((basis @ point).T.astype(np.float32).tobytes())

    @pymanopt.function.numpy(manifold)
    def euclidean_gradient(point: np.ndarray) -> np.ndarray:
        return (np.asarray(gradient((basis @ point).T.astype(np.float32), *data)) @ basis).T

    first = (start @ basis).T / np.linalg.norm(start @ basis, axis=1)
    posed = pymanopt.Problem(manifold, cost, euclidean_gradient=euclidean_gradient)

    def solve(rule: str, iterations: int) -> np.ndarray:
        options = {"max_iterations": iterations + 1, "verbosity": 0, "log_verbosity": 1}
        result = pymanopt.optimizers.ConjugateGradient(rule, **options).run(
            posed, initial_point=first
        )
        return np.array(result.log["iterations"]["cost"])

    return solve


def _race_to_target(start: np.ndarray, task: DictionaryProblem, weights: problem.Weights) -> Any:
    """The target is the worse of where ours and the peer's best rule stand after 100 iterations."""
    data = jax.device_put((task.batches[0], task.geometry, weights))

    def ours(iterations: int) -> np.ndarray:
        return np.asarray(
            problem.solve(start, *data, squared=True, max_iterations=iterations).history
        )

    peer = _pymanopt_solver(start, task, weights)
    solvers = {"deepcam": ours} | {
        f"pymanopt, {r}": functools.partial(peer, r) for r in _BETA_RULES
    }
    histories = {name: solve(5 if harness.SMOKE.value else 100) for name, solve in solvers.items()}
    ends = [history[-1] for history in histories.values()]
    np.testing.assert_allclose(
        [h[0] for h in histories.values()], histories["deepcam"][0], rtol=1e-3
    )
    target = max(ends[0], min(ends[1:]))
    needed = {name: int(np.argmax(h <= target)) for name, h in histories.items() if h[-1] <= target}
    times = timing.race(
        {name: functools.partial(solvers[name], count) for name, count in needed.items()},
        lambda own, first: np.testing.assert_array_less(own[-1], target * (1 + 1e-5)),
        repeats=5,
    )
    return {"target": float(target), "iterations": needed, "times": times}


def convgoal() -> dict[str, Any]:
    """The two problems of the third layer of `paper`."""
    recipe = deepcam_jax.preset(
        "paper", **({"batch_patches": 1_000} if harness.SMOKE.value else {})
    )
    sampler = Sampler(Originals(harness.images("T91")).pools(recipe).training, recipe)
    layers, recipes = shared(deepcam_jax.load("paper-x2").parameters.layers[:2]), Recipes([recipe])
    data = member(layer_data(layers, sampler, recipe))
    counts = {"ipad": recipe.architecture.ipad_atoms[2], "cad": recipe.architecture.cad_atoms(2)}
    posed = {
        "ipad": (
            ipad.ipad_problem(recipe, 2, data),
            ipad.ipad_weights(recipes, counts["ipad"], len(data.ipad_patches)),
        ),
        "cad": (
            cad.cad_problem(recipe, counts["cad"], data.patches, data.targets, recipe.cad_ridge)[0],
            cad.cad_weights(recipes, counts["cad"], len(data.patches)),
        ),
    }
    return {
        stage: _race_to_target(
            gaussian_start(0, stage, 2, (counts[stage], len(task.geometry.projector))),
            task,
            member(weights),
        )
        for stage, (task, weights) in posed.items()
    }


def _dense_log_determinant(atoms: jax.Array, basis: jax.Array, shapes: Any) -> jax.Array:
    responses = toeplitz.toeplitz_dictionary(atoms, *shapes) @ basis.T
    factor = jnp.linalg.cholesky(responses.T @ responses / len(responses))
    return -2 * jnp.sum(jnp.log(jnp.diag(factor))) / (len(basis) * math.log(len(basis)))


def _repeated(function: Callable[[], Any]) -> list[Any]:
    return [function() for _ in range(_CALLS)]


def log_determinant() -> dict[str, Any]:
    """h and its gradient for 5 atoms of 3x3x3 and K = 64, as the super-patch grows."""
    rng, result = np.random.default_rng(0), {}
    atoms = jnp.asarray(rng.normal(size=(5, 27)), jnp.float32)
    through_q = jax.jit(jax.value_and_grad(objectives.log_determinant))
    dense = jax.jit(jax.value_and_grad(_dense_log_determinant), static_argnums=2)
    for side in (7,) if harness.SMOKE.value else (7, 11, 19, 27):
        shapes = (side, side, 3), (3, 3, 3)
        basis = jnp.asarray(np.linalg.qr(rng.normal(size=(3 * side**2, 64)))[0].T, jnp.float32)
        contenders = {
            "deepcam": functools.partial(through_q, atoms, toeplitz.right_dual(basis, *shapes)),
            "dense": functools.partial(dense, atoms, basis, shapes),
        }
        result[str(side)] = timing.race(
            {name: functools.partial(_repeated, one) for name, one in contenders.items()},
            lambda own, first: np.testing.assert_allclose(own[0][1], first[0][1], atol=1e-4),
        )
    return {"calls": _CALLS, "sides": result}
