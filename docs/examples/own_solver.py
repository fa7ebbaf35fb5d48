"""A β rule of your own, and a loop of your own over the steps of conjugate gradient."""

import jax.numpy as jnp
from skimage import data

from deepcam_jax.analysis import Status, conjugate_gradient, convgoal
from deepcam_jax.analysis.manifold import Spheres


def polak_ribiere(gradient, preconditioned, change, direction):
    """`learn(images, recipe, beta_rule=polak_ribiere)` would use it for every dictionary."""
    last_gradient = gradient - change
    beta = jnp.vdot(gradient, change) / (jnp.vdot(last_gradient, last_gradient) + 1e-30)
    return jnp.maximum(beta, 0)


options = {"averaging": False, "max_iterations": 20, "max_patches": 5_000}
ours, steepest = (
    convgoal(data.camera(), 8, (3, 3), beta_rule=rule, **options)
    for rule in (polak_ribiere, conjugate_gradient.steepest_beta)
)
print(f"the objective falls to {ours.value:.3f}, and by steepest descent to {steepest.value:.3f}")

# A step tries one point, and moves there if it is good enough. These find the least eigenvalue.
matrix, sphere = jnp.diag(jnp.array([3.0, 1.0, 2.0])), Spheres(jnp.eye(3))
state = conjugate_gradient.init(jnp.ones((1, 3)), sphere)
while state.status == Status.RUNNING and state.iterations < 50:
    state, info = conjugate_gradient.step(lambda x: jnp.sum(x @ matrix * x), state, sphere)
print(f"the least eigenvalue is {state.value:.3f}, at {state.point[0]}")
