"""Fills in 70% of a picture, with learned filters and with the denoiser. Writes inpainting.png."""

import matplotlib.pyplot as plt
import numpy as np
from skimage import color, data, metrics, restoration

from deepcam_jax.analysis import convgoal
from deepcam_jax.inverse import Denoiser, Filters, Mask, solve

examples = [color.rgb2gray(data.coffee()), color.rgb2gray(data.rocket())]
filters = convgoal(examples, 24, (5, 5), max_patches=20_000).point.reshape(-1, 5, 5)

truth = data.camera()[80:208, 180:308] / 255
known = np.random.default_rng(0).random(truth.shape) < 0.3
measured = truth * known
pictures = {
    "what is known": measured,
    "biharmonic": restoration.inpaint_biharmonic(measured, ~known),
    "learned filters": solve(Mask(known), measured, Filters(filters, weight=2e-4, knee=0.1)),
    "the denoiser": solve(Mask(known), measured, Denoiser(sigma=0.02)),
}

scores, (figure, panels) = {}, plt.subplots(1, 4, layout="constrained", figsize=(9, 2.6))
for panel, (name, picture) in zip(panels, pictures.items(), strict=True):
    scores[name] = metrics.peak_signal_noise_ratio(truth, np.float64(picture))
    panel.imshow(picture, cmap="gray", vmin=0, vmax=1)
    panel.set(title=f"{name}: {scores[name]:.1f} dB", xticks=[], yticks=[])
figure.savefig("inpainting.png")
