"""How much ν, κ, υ and μ matter: a sweep of each in turn, around the preset `paper`."""

import deepcam_jax
from deepcam_jax.plots import style
from experiments import harness

# Each grid holds the paper's value, which is given first, and the preset's.
_GRIDS = {
    "cad_nu": (10, 1, 30, 100, 1000),
    "cad_kappa": (0.1, 0.01, 1, 10, 100),
    "cad_upsilon": (0.01, 0.0001, 1, 100),
    "cad_mu": (100, 1, 10, 1000, 10000),
    "ipad_nu": (10, 1, 100, 1000),
    "ipad_kappa": (100, 1, 10, 1000),
    "ipad_upsilon": (0.01, 0.0001, 1, 100),
}


def main() -> None:
    base = harness.recipe("paper", cad_rhos=1.5, synthesis_samples=500_000)
    grids = {"cad_mu": (100, 1)} if harness.SMOKE.value else _GRIDS
    figure, panels = style.panels(len(grids), most_columns=4)
    result = {}
    for axes, (key, values) in zip(panels, grids.items(), strict=True):
        out = harness.cache() / "sensitivity" / key
        members = deepcam_jax.sweep(harness.images("T91"), base, grid={key: values}, out=out)
        scores = dict(sorted((member.settings[key], member.held_out_psnr) for member in members))
        result[key] = {f"{value:g}": score for value, score in scores.items()}
        axes.semilogx(list(scores), list(scores.values()), "o-", color=style.IPAD_COLOR)
        axes.axvline(values[0], color=style.CAD_COLOR, ls="--", label="the paper's value")
        axes.axvline(getattr(base, key), color="gray", ls=":", label="the preset's value")
        axes.set(xlabel=key, ylabel="held-out PSNR (dB)")
        if axes is not panels[0]:
            axes.sharey(panels[0])
    panels[0].autoscale()
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    harness.write_figure("sensitivity", figure)
    harness.write_result("sensitivity", result)


if __name__ == "__main__":
    harness.run(main)
