"""Pictures of a run's history."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from deepcam_jax.plots import style

_HELD_OUT = "held-out PSNR (dB)"


def _plot_layers(axes: Any, stage: str, records: list[dict[str, Any]]) -> None:
    for layer in sorted({record["layer"] for record in records}):
        own, label = [record for record in records if record["layer"] == layer], f"layer {layer}"
        if stage == "cad_thresholds":
            axes.plot(own[0]["rhos"], own[0]["psnr"], "o-", label=label)
            axes.set(title="CAD threshold search", xlabel="ρ", ylabel="PSNR (dB)")
        else:
            values = np.concatenate([record["objective"] for record in own])
            axes.semilogy(values - values.min() + 1e-3 * (np.ptp(values) or 1), label=label)
            axes.set(title=stage.upper(), xlabel="iteration", ylabel="objective above its least")
    axes.legend()


def convergence_figure(history: Sequence[dict[str, Any]]) -> Figure:
    def of(stage: str) -> list[dict[str, Any]]:
        return [record for record in history if record.get("stage") == stage]

    stages = [stage for stage in ("ipad", "cad", "cad_thresholds", "head", "descent") if of(stage)]
    figure, panels = style.panels(max(len(stages), 1))
    for axes, stage in zip(panels, stages, strict=False):
        if stage == "descent":
            records = of(stage)[1:] or of(stage)  # the untrained start would flatten the rest
            key = "held_out_psnr" if "held_out_psnr" in records[0] else "held_out_loss"
            axes.plot([r["step"] for r in records], [r[key] for r in records], ".-")
            label = _HELD_OUT if key == "held_out_psnr" else "held-out loss"
            axes.set(title="end-to-end training", xlabel="step", ylabel=label)
        elif stage == "head":
            scores = [record["held_out_psnr"] for record in of(stage) + of("synthesis")]
            axes.plot([str(number) for number, _ in enumerate(scores, 1)], scores, "o-")
            axes.set(title="the model after each layer", xlabel="layer", ylabel=_HELD_OUT)
        else:
            _plot_layers(axes, stage, of(stage))
    return figure
