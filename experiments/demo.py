"""Learns a small model on scikit-image's photographs, and tries it on one that it has not seen."""

from absl import flags
from skimage import data

import deepcam_jax
from deepcam_jax.evaluation.scores import low_resolution
from deepcam_jax.formats.picture import Picture
from deepcam_jax.formats.writing import write_picture
from deepcam_jax.plots.comparison import beside_bicubic
from experiments import harness

_PICTURE = flags.DEFINE_string("picture", "demo/before_and_after.png", "The picture to write.")
_MODEL = flags.DEFINE_string("model", None, "A model to show, instead of learning one.")


def main() -> None:
    photographs = [data.camera(), data.chelsea(), data.coffee(), data.rocket(), data.coins()]
    unseen, recipe = data.astronaut(), harness.recipe("quick")
    model = _MODEL.value or deepcam_jax.learn(photographs, recipe, progress=True)
    before, after = (deepcam_jax.evaluate(m, [unseen])["mean"]["psnr"] for m in ("bicubic", model))
    print(f"The astronaut, not seen in training: bicubic {before:.2f} dB, DeepCAM {after:.2f} dB")
    small = low_resolution(unseen, 2, "rgb8")
    write_picture(
        _PICTURE.value, Picture.of(beside_bicubic(small, deepcam_jax.upscale(small, model)))
    )
    print(_PICTURE.value)


if __name__ == "__main__":
    harness.run(main)
