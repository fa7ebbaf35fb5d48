"""Adds a term to the CAD's objective, and sweeps its weight. Writes term_weight.png."""

import shutil
import tempfile

import jax.numpy as jnp
from skimage import data

import deepcam_jax


def spread(atoms, batch, geometry, weights):
    """Least when each filter has a few large taps."""
    return jnp.sqrt(atoms**2 + 1e-4).sum()


recipe = deepcam_jax.preset("quick", widths=32, cad_rhos=1.5, synthesis_samples=100_000)
with tempfile.TemporaryDirectory() as folder:
    members = deepcam_jax.sweep(
        [data.camera(), data.coffee(), data.chelsea()],
        recipe,
        out=folder,
        terms={"cad.spread": spread},
        grid={"term_weights.spread": [0.01, 1, 100]},
    )
    shutil.copy(f"{folder}/results.png", "term_weight.png")

for member in members:
    print(member.name, f"{member.held_out_psnr:.2f} dB")
