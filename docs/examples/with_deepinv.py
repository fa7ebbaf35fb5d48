"""Deblurs by deepinv's DPIR, with our denoiser in place of its own."""

import deepinv
import numpy as np
import torch
from skimage import data

import deepcam_jax


class Denoiser(deepinv.models.Denoiser):
    def forward(self, x, sigma, **kwargs):  # PyTorch puts channels first
        denoised = deepcam_jax.denoise(x.movedim(1, -1).numpy(), float(sigma))
        return torch.from_numpy(np.array(denoised)).movedim(-1, 1)


truth = torch.tensor(data.camera()[None, None, 80:208, 180:308] / 255).float()
noise = deepinv.physics.GaussianNoise(0.01)
blur = deepinv.physics.BlurFFT(truth.shape[1:], torch.eye(7)[None, None] / 7, noise_model=noise)
measured = blur(truth)
sharp = deepinv.optim.DPIR(sigma=0.01, denoiser=Denoiser())(measured, blur)
before, after = (deepinv.metric.PSNR()(x, truth).item() for x in (measured, sharp))
print(f"{before:.1f} dB becomes {after:.1f}")
