"""Deblurs by SCICO's ADMM, with our denoiser as the proximal step."""

import numpy as np
from scico import functional, linop, loss, metric
from scico.optimize.admm import ADMM, CircularConvolveSolver
from skimage import data

import deepcam_jax


class Denoiser(functional.Functional):
    has_eval, has_prox = False, True

    def prox(self, v, lam=1.0, **kwargs):
        return deepcam_jax.denoise(v[None], 0.008 * lam**0.5)[0]


truth = np.float32(data.camera()[80:208, 180:308] / 255)
blur = linop.CircularConvolve(np.eye(7, dtype="f") / 7, truth.shape, h_center=(3, 3))
measured = blur(truth) + np.float32(np.random.default_rng(0).normal(0, 0.01, truth.shape))
sharp = ADMM(
    f=loss.SquaredL2Loss(y=measured, A=blur),
    g_list=[Denoiser()],
    C_list=[linop.Identity(truth.shape)],
    rho_list=[0.05],
    x0=measured,
    maxiter=20,
    subproblem_solver=CircularConvolveSolver(),
).solve()
before, after = (metric.psnr(truth, x, 1) for x in (measured, sharp))
print(f"{before:.1f} dB becomes {after:.1f}")
