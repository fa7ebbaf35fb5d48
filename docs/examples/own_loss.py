"""Learns a denoiser for SSIM in place of PSNR, with `loss=`. Writes own_loss.png."""

import matplotlib.pyplot as plt
import numpy as np
from skimage import color, data, metrics

import deepcam_jax


def dissimilarity(prediction, target):
    """One less the structural part of SSIM, in blocks of 8x8 pixels."""
    x, y = (one.reshape(-1, 8, one.shape[2] // 8, 8) for one in (prediction, target))
    mean_x, mean_y, mean_xy = (one.mean(axis=(1, 3)) for one in (x, y, x * y))
    variances = x.var(axis=(1, 3)) + y.var(axis=(1, 3))
    return 1 - ((2 * (mean_xy - mean_x * mean_y) + 0.03**2) / (variances + 0.03**2)).mean()


images = [data.camera(), data.coffee(), data.chelsea()]
recipe = deepcam_jax.preset("noise25", widths=(16, 16), tile_size=16, steps=400, learning_rate=1e-2)
clean = color.rgb2gray(data.astronaut()[:256, 80:336])
pictures = {"input": clean + np.random.default_rng(0).normal(0, 25 / 255, clean.shape)}
for name, loss in {"squared error": None, "own loss": dissimilarity}.items():
    model = deepcam_jax.learn(images, recipe.replace(loss="squared"), loss=loss)
    pictures[name] = deepcam_jax.restore(pictures["input"], model)
scores = {n: metrics.structural_similarity(clean, x, data_range=1) for n, x in pictures.items()}

figure, panels = plt.subplots(1, 3, layout="constrained", figsize=(10, 3.7))
for panel, name in zip(panels, pictures, strict=True):
    panel.imshow(pictures[name], cmap="gray", vmin=0, vmax=1)
    panel.set(title=f"{name}: SSIM {scores[name]:.3f}", xticks=[], yticks=[])
figure.savefig("own_loss.png")
