"""Orthonormal filters: ConvGOAL+ on the Stiefel manifold, started from the DCT."""

import jax.numpy as jnp
import numpy as np
import scipy.fft
from skimage import data

from deepcam_jax.analysis import convgoal


class Stiefel:
    """Matrices whose rows are orthonormal. A manifold is these four functions."""

    def nearest(self, matrix):
        left, _, right = jnp.linalg.svd(matrix, full_matrices=False)
        return left @ right

    def project(self, point, vectors):
        overlaps = vectors @ point.T
        return vectors - (overlaps + overlaps.T) / 2 @ point

    def retract(self, point, direction, step):
        return self.nearest(point + step * direction)

    def transport(self, point, direction, step, vectors):
        return self.project(self.retract(point, direction, step), vectors)


cosines = scipy.fft.dct(np.eye(3), axis=0, norm="ortho")
dct = np.kron(cosines, cosines)[1:]  # without the mean
# The manifold keeps the filters apart, so only sparsity is left to minimise.
only_sparsity = {"log_determinant": None, "log_barrier": None}
# Patches keep their mean, or a constant filter would respond to nothing, and so be the sparsest.
options = {"terms": only_sparsity, "averaging": False, "center": False}
solution = convgoal(data.camera(), 8, (3, 3), start=dct, manifold=Stiefel(), **options)
print(f"the objective falls from {solution.history[0]:.5f} to {solution.value:.5f}")
