"""No GPU or TPU is needed: each compiled step is lowered for one, and its text is read."""

import functools
import re
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core.primitives import dot_general_p
from support import photographs, random_model

from deepcam_jax._members import shared
from deepcam_jax.analysis import convgoal, objectives, problem
from deepcam_jax.data.equations import feature_sums, gather_equations
from deepcam_jax.data.tiles import Tiles
from deepcam_jax.descent import coordinates, loop
from deepcam_jax.descent.end_to_end import predict_whole
from deepcam_jax.descent.soap import scale_by_soap

each_platform = pytest.mark.parametrize("platform", ["cuda", "tpu"])
TILES = Tiles(np.ones((1, 2, 14, 14), "f"), np.ones((4, 2, 8, 8), "f"))


def lowered(function, platform, *arguments):
    text = jax.export.export(jax.jit(function), platforms=[platform])(*arguments).mlir_module()
    assert not re.search(
        r"callback|stablehlo\.(send|recv|infeed|outfeed)|xf64>", re.sub(r"#loc.*", "", text)
    )
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert products
    assert all(line.count("HIGHEST") == 2 for line in products)
    return text


@each_platform
def test_the_batched_solver_is_one_loop_at_full_precision(platform):
    ones = functools.partial(np.ones, dtype="f")
    batch = problem.Batch(*ones((3, 9, 50)))
    geometry = problem.Geometry(ones((6, 4, 9)), ones((9, 9)), ones((9, 9)))
    solve = jax.vmap(functools.partial(problem.solve, squared=True), (0, None, None, 0))
    text = lowered(
        solve, platform, ones((2, 3, 9)), batch, geometry, problem.Weights(*ones((4, 2)))
    )
    assert text.count("stablehlo.while") == 1


def test_on_a_cpu_lapack_is_never_batched_because_that_can_deadlock():
    terms = jax.vmap(jax.value_and_grad(objectives.log_determinant), (0, None))
    text = jax.jit(terms).lower(np.ones((7, 3, 9), "f"), np.ones((6, 4, 9), "f")).as_text()
    calls = re.findall(r"custom_call @lapack.*", text)
    assert calls
    assert not any("tensor<7x" in call for call in calls)


@each_platform
def test_statistics_and_gradients_use_native_convolution(platform):
    parameters, task = random_model().parameters, loop.Task(coordinates.place, predict_whole)
    gradient = functools.partial(loop.tile_gradient, task=task)
    assert "stablehlo.convolution" in lowered(feature_sums, platform, parameters.layers, TILES)
    assert "stablehlo.convolution" in lowered(gradient, platform, (None, parameters), TILES)


def test_the_normal_equations_take_all_tiles_at_once_and_equal_the_cpus(monkeypatch):
    layers = random_model().parameters.layers

    def draw(count, side, field, *stream):
        shapes = (1, count, side + field - 1, side + field - 1), (4, count, side, side)
        return Tiles(*(np.random.default_rng(stream[-1]).random(x, "f") for x in shapes))

    expected = gather_equations(shared(layers), draw, 3, 100_000)
    monkeypatch.setenv("DEEPCAM_AS_ACCELERATOR", "1")
    jax.clear_caches()
    for ours, theirs in zip(
        gather_equations(shared(layers), draw, 3, 100_000), expected, strict=True
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)
    text = lowered(lambda *x: feature_sums(*x), "cuda", layers, draw(16, 8, 7, 0))
    assert set(re.findall(r"stablehlo.convolution.*-> tensor<\d+x(\d+)x", text)) == {"16"}


def test_the_next_tiles_are_drawn_while_a_step_runs():
    second_was_drawn = threading.Event()

    def draw(count, block):
        if block:
            second_was_drawn.set()
        return Tiles(np.full((1, count, 2, 2), block), np.zeros((1, count, 2, 2)))

    batches = loop.batches(draw, 64, 0, 2)
    assert next(batches)[0].inputs.max() == 0
    assert second_was_drawn.wait(60)
    assert [batch[0].inputs.max() for batch in batches] == [1]


def test_under_vmap_soap_finds_eigenvectors_only_when_they_are_due():
    soap, gradients = scale_by_soap(), np.ones((2, 3, 4), "f")
    steps = jax.make_jaxpr(jax.vmap(soap.update))(gradients, jax.vmap(soap.init)(gradients)).eqns
    assert [step.primitive.name for step in steps if "eigh" in str(step)] == ["cond"]


@pytest.mark.parametrize("seed", range(3))
def test_a_users_term_reaches_float32s_objective_where_products_round_to_bfloat16(
    seed, monkeypatch
):
    def l1(atoms, batch, geometry, weights):  # as in docs/extending.md
        return jnp.sqrt(weights.sharpness) * jnp.abs(atoms @ batch.samples).sum(axis=0).mean()

    def solved():
        options = {
            "terms": {"sparsity": l1},
            "max_patches": 3000,
            "max_iterations": 40,
            "seed": seed,
        }
        return float(
            convgoal(photographs()[0], 6, (3, 3), super_patch_shape=(5, 5), **options).value
        )

    def as_a_tpu_does(*operands, precision, **options):
        if precision != (jax.lax.Precision.HIGHEST,) * 2:
            operands = [jax.lax.reduce_precision(x, 8, 7) for x in operands]
        return exactly(*operands, precision=precision, **options)

    expected, exactly, thirds = solved(), dot_general_p.bind, np.full((1, 1, seed + 1), 1 / 3, "f")
    monkeypatch.setattr(dot_general_p, "bind", as_a_tpu_does)
    jax.clear_caches()
    try:
        assert jnp.matmul(thirds, thirds.mT).item() != pytest.approx((seed + 1) / 9, rel=1e-3)
        assert solved() == pytest.approx(expected, rel=1e-6)
    finally:
        jax.clear_caches()
