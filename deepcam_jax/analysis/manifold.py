"""The feasible set Θ: rows of unit norm within a subspace, a product of spheres.

The subspace is given by its orthogonal projector, I - V Vᵀ for the data's null space V, so that its
dimension can differ between problems of one shape.
"""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from deepcam_jax.analysis._linalg import matmul

Rows = Float[Array, "m n"]


def _row_dots(left: Rows, right: Rows) -> Float[Array, "m 1"]:
    return jnp.sum(left * right, axis=1, keepdims=True)


def _polar(vectors: Rows) -> tuple[Rows, Float[Array, "m 1"]]:
    """Unit rows and their lengths. A zero row stays zero."""
    lengths = jnp.sqrt(_row_dots(vectors, vectors))
    return vectors / jnp.where(lengths > 0, lengths, 1), lengths


class Manifold(Protocol):
    """A feasible set, as the four functions that a solver needs. `Spheres` describes each."""

    def nearest(self, matrix: Rows) -> Rows: ...

    def project(self, point: Rows, vectors: Rows) -> Rows: ...

    def retract(self, point: Rows, direction: Rows, step: ArrayLike) -> Rows: ...

    def transport(self, point: Rows, direction: Rows, step: ArrayLike, vectors: Rows) -> Rows: ...


class Spheres(NamedTuple):
    """The paper's manifold."""

    projector: Float[Array | np.ndarray, "n n"]

    def nearest(self, matrix: Rows) -> Rows:
        """The feasible point nearest to any matrix."""
        return _polar(matmul(matrix, self.projector))[0]

    def project(self, point: Rows, vectors: Rows) -> Rows:
        """The orthogonal projection onto the tangent space: I - Q_ω†Q_ω for each row (Eq. 14)."""
        within = matmul(vectors, self.projector)
        return within - _row_dots(within, point) * point

    def retract(self, point: Rows, direction: Rows, step: ArrayLike) -> Rows:
        """Moves each row along its great circle."""
        heading, speed = _polar(direction)
        # `nearest` only stops rounding errors from piling up.
        return self.nearest(jnp.cos(step * speed) * point + jnp.sin(step * speed) * heading)

    def transport(self, point: Rows, direction: Rows, step: ArrayLike, vectors: Rows) -> Rows:
        """Carries tangent vectors in parallel along the path of `retract`."""
        heading, speed = _polar(direction)
        turn = jnp.sin(step * speed) * point + (1 - jnp.cos(step * speed)) * heading
        return vectors - _row_dots(vectors, heading) * turn
