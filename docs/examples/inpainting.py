"""Fills in 70% of a picture, with filters from `convgoal` as the prior. Writes inpainting.png."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy
from skimage import color, data, metrics, restoration

from deepcam_jax.analysis import convgoal, operators


def blurred(image, known):
    """The mean of the known pixels nearby, which is the plainest answer."""
    total, count = (scipy.ndimage.gaussian_filter(x, 1.0) for x in (image, known * 1.0))
    return np.where(known, image, total / (count + 1e-12))


def sparsest(atoms, side, joint=False):
    """Minimises ‖H x‖₁ over the missing pixels. `joint` takes the length of each pixel's H x."""

    @jax.jit
    @jax.value_and_grad
    def cost(guess, image, known):
        whole = jnp.where(known, image, guess.reshape(image.shape)) - image.mean(where=known)
        squares = operators.correlate(atoms, jnp.pad(whole, side - 1, "symmetric"), [side] * 2) ** 2
        return jnp.sqrt((squares.sum(axis=0) if joint else squares) + 1e-5).sum()

    def inpaint(image, known):
        start, options = blurred(image, known).ravel(), {"maxiter": 150}
        best = scipy.optimize.minimize(
            cost, start, (image, known), "L-BFGS-B", True, options=options
        )
        return np.where(known, image, best.x.reshape(image.shape))

    return inpaint


def learned(**weights):
    examples = [color.rgb2gray(data.coffee()), color.rgb2gray(data.rocket())]
    return convgoal(examples, 24, (5, 5), max_patches=20_000, **weights).point


cosines = scipy.fft.dct(np.eye(5), norm="ortho", axis=0)
methods = {
    "a blur": blurred,
    "biharmonic": lambda image, known: restoration.inpaint_biharmonic(image, ~known),
    "total variation": sparsest(np.array([[-1, 1, 0, 0], [-1, 0, 1, 0]]), 2, joint=True),
    "the DCT": sparsest(np.kron(cosines, cosines)[1:], 5),
    "default weights": sparsest(learned(), 5),
    "sparse weights": sparsest(learned(rank_weight=0.1, barrier_weight=1), 5),
}
truths = [
    x[80:208, 180:308] / 255 for x in (data.camera(), data.coins(), data.brick(), data.moon())
]
known = np.random.default_rng(0).random(truths[0].shape) < 0.3

scores, (figure, panels) = {}, plt.subplots(2, 4, layout="constrained", figsize=(8, 4.5))
pictures = {"the truth": truths[0], "what is known": truths[0] * known}
for name, method in methods.items():
    outputs = [method(truth * known, known) for truth in truths]
    scores[name] = np.mean([*map(metrics.peak_signal_noise_ratio, truths, outputs)])
    pictures[name] = outputs[0]
    print(f"{name}: {scores[name]:.2f} dB")
for panel, (name, picture) in zip(panels.flat, pictures.items(), strict=True):
    panel.imshow(picture, cmap="gray", vmin=0, vmax=1)
    panel.set(title=name, xticks=[], yticks=[])
figure.savefig("inpainting.png")
