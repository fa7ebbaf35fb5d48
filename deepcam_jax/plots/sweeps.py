"""The score of a sweep's members against each swept key."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from deepcam_jax.plots import style


def sweep_figure(groups: Sequence[tuple[Mapping[str, Any], Sequence[float], int]]) -> Figure:
    """Each group is a setting, the scores of its repeats, and how many more failed.

    A point is their mean, and its bar is their standard deviation.
    """
    keys = list(groups[0][0]) or ["all seeds"]
    figure, panels = style.panels(len(keys))
    means = [np.mean(scores) if scores else np.nan for _, scores, _ in groups]
    deviations = [np.std(scores, ddof=1) if scores[1:] else np.nan for _, scores, _ in groups]
    for axes, key in zip(panels, keys, strict=True):
        values = [settings.get(key, "") for settings, _, _ in groups]
        is_numeric = type(values[0]) in (int, float)
        places = np.array(values if is_numeric else [str(value) for value in values])
        axes.errorbar(
            places, means, deviations, fmt="o", ms=5, capsize=3, alpha=0.7, color=style.IPAD_COLOR
        )
        if (failed := places[[bool(failures) for _, _, failures in groups]]).size:
            along_the_foot = axes.get_xaxis_transform()
            axes.plot(failed, [0.04] * len(failed), "rx", transform=along_the_foot, label="failed")
            axes.legend()
        if is_numeric and min(values) > 0 and max(values) >= 10 * min(values):
            axes.set_xscale("log")
        elif type(values[0]) is int:
            axes.locator_params("x", integer=True)
        axes.set(xlabel=key, ylabel="held-out PSNR (dB)")
        axes.ticklabel_format(axis="y", useOffset=False)
    return figure
