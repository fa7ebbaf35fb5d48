"""Prints autodiff against the closed form against finite differences, for each term."""

import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from absl import app, flags

from deepcam_jax.analysis import closed_forms, objectives, toeplitz

_SEED = flags.DEFINE_integer("seed", 0, "The seed of the random problem.")

_STEP = 1e-6
_Function = Callable[[jax.Array], jax.Array]


def terms(
    rng: np.random.Generator, signal_shape: tuple[int, ...], filter_shape: tuple[int, ...]
) -> Iterator[tuple[str, _Function, _Function]]:
    """The name of each term, the term on a random problem, and its closed-form gradient."""
    basis = np.linalg.qr(rng.normal(size=(np.prod(signal_shape), 8)))[0].T
    duals = jnp.asarray(toeplitz.right_dual(basis, signal_shape, filter_shape))
    first, second = jnp.asarray(rng.normal(size=(2, duals.shape[2], 50)))

    def pair(name: str, **data: object) -> tuple[_Function, _Function]:
        term, gradient = getattr(objectives, name), getattr(closed_forms, f"{name}_gradient")
        return functools.partial(term, **data), functools.partial(gradient, **data)

    yield "log-determinant", *pair("log_determinant", duals=duals)
    yield "log-barrier", *pair("log_barrier")
    for form, squared in (("printed", False), ("squared", True)):
        shape = {"sharpness": 10.0, "squared": squared}
        yield f"sparsity, {form}", *pair("sparsity", samples=first, **shape)
        yield (
            f"joint sparsity, {form}",
            *pair("joint_sparsity", estimates=first, residuals=second, **shape),
        )


def main(arguments: list[str]) -> int:
    rng, has_failed = np.random.default_rng(_SEED.value), False
    print("Slopes along a random direction, then the largest gap between the two exact gradients")
    print(f"{'':30}{'autodiff':>15}{'closed form':>15}{'differences':>15}{'gap':>10}")
    for label, *shapes in (("1-D", (16,), (5,)), ("2-D", (6, 6, 2), (3, 3, 2))):
        with jax.enable_x64():
            atoms, direction = jnp.asarray(rng.normal(size=(2, 4, np.prod(shapes[1]))))
            atoms /= jnp.linalg.norm(atoms, axis=1, keepdims=True)
            for name, term, closed_form in terms(rng, *shapes):
                automatic, derived = jax.grad(term)(atoms), closed_form(atoms)
                rise = term(atoms + _STEP * direction) - term(atoms - _STEP * direction)
                slopes = [
                    jnp.vdot(automatic, direction),
                    jnp.vdot(derived, direction),
                    rise / (2 * _STEP),
                ]
                gap = float(jnp.abs(automatic - derived).max())
                print(
                    f"{label} {name:26}"
                    + "".join(f"{slope:15.9f}" for slope in slopes)
                    + f"{gap:10.1e}"
                )
                has_failed |= not (gap < 1e-8 and np.isclose(slopes[0], slopes[2], 1e-5, 1e-7))
    return int(has_failed)


if __name__ == "__main__":
    app.run(main)
