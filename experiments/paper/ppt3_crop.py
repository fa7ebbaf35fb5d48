"""The paper's crop of small text from ppt3, for CNN-BP80, CNN-BP40 and DeepCAM."""

import deepcam_jax
from deepcam_jax.evaluation.scores import low_resolution
from deepcam_jax.images import color
from deepcam_jax.plots import style
from experiments import harness

_TITLES = {"cnn-bp80": "CNN-BP80", "cnn-bp40": "CNN-BP40", "deepcam": "DeepCAM"}


def main() -> None:
    truth = harness.test_images("Set14")["ppt3"]
    small, panels = low_resolution(truth, 2, "paper"), {"the true image": color.stored_luma(truth)}
    for name, title in _TITLES.items():
        model = harness.system(name)
        psnr = deepcam_jax.evaluate(model, [truth], protocol="paper")["mean"]["psnr"]
        panels[f"{title}: {psnr:.2f} dB on the whole"] = deepcam_jax.upscale(small, model)
    top, left = int(0.88 * truth.shape[0]), int(0.05 * truth.shape[1])
    figure, axes = style.grid(2, 2, width=5.5, height=2.6)
    for panel, (title, luma) in zip(axes.flat, panels.items(), strict=True):
        panel.imshow(luma, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
        panel.set(
            title=title,
            xlabel="column",
            ylabel="row",
            xlim=(left, left + 200),
            ylim=(top + 70, top),
        )
    harness.write_figure("ppt3_crop", figure, committed=False)


if __name__ == "__main__":
    harness.run(main)
