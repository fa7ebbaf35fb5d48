import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.linalg

from deepcam_jax.descent.soap import scale_by_soap


def descend(optimizer, loss, point, steps):
    def step(carry, rate):
        direction, state = optimizer.update(jax.grad(loss)(carry[0]), carry[1])
        return (carry[0] - rate * direction, state), None

    return jax.lax.scan(step, (point, optimizer.init(point)), jnp.linspace(0.02, 0, steps))[0][0]


def test_soap_is_adam_on_vectors():
    optimizers = scale_by_soap(), optax.scale_by_adam(0.95, 0.99, eps=1e-15)
    ends = [descend(one, lambda x: jnp.sum(x**4), jnp.arange(1.0, 4), 50) for one in optimizers]
    np.testing.assert_allclose(*ends, rtol=1e-4)


def test_soap_steps_along_the_singular_vectors_of_a_steady_gradient():
    """Adam would give the signs of the entries. In the eigenbasis that is the polar factor."""
    gradient = jnp.asarray(np.random.default_rng(0).normal(size=(3, 3)), jnp.float32)
    optimizer = scale_by_soap(b1=0.5, b2=0.5, refresh_every=8, eps=1e-3)
    state, update = optimizer.init(gradient), jax.jit(optimizer.update)
    for _ in range(40):
        direction, state = update(gradient, state)
    np.testing.assert_allclose(direction, scipy.linalg.polar(gradient)[0], atol=0.02)
