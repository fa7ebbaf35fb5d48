"""Learns to undo a motion blur, which `degrade=` describes. Writes motion_blur.png."""

import matplotlib.pyplot as plt
import numpy as np
import scipy.ndimage
from skimage import color, data, metrics

import deepcam_jax


def shaken(image, rng):
    """A streak of seven pixels along the diagonal, and a little noise."""
    streak = np.eye(7)[..., None] / 7
    return scipy.ndimage.convolve(image, streak) + rng.normal(0, 0.005, image.shape)


recipe = deepcam_jax.preset("restore", widths=(24, 24, 24), steps=300, learning_rate=5e-3)
model = deepcam_jax.learn([data.camera(), data.coffee(), data.chelsea()], recipe, degrade=shaken)

sharp = color.rgb2gray(data.astronaut())[20:220, 120:320, None]
pictures = {"blurred": shaken(sharp, np.random.default_rng(0))}
pictures["restored"] = deepcam_jax.restore(pictures["blurred"], model)
scores = {name: metrics.peak_signal_noise_ratio(sharp, x) for name, x in pictures.items()}

figure, panels = plt.subplots(1, 2, layout="constrained", figsize=(7, 3.8))
for panel, name in zip(panels, pictures, strict=True):
    panel.imshow(pictures[name], cmap="gray", vmin=0, vmax=1)
    panel.set(title=f"{name}: {scores[name]:.1f} dB", xticks=[], yticks=[])
figure.savefig("motion_blur.png")
