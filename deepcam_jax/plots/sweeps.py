"""The score of a sweep's members against each swept key."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from deepcam_jax.plots import style


def sweep_figure(members: Sequence[tuple[Mapping[str, Any], float | None]]) -> Figure:
    """Each member is its settings and its score, or None if it failed."""
    keys = list(members[0][0])
    figure, panels = style.panels(len(keys))
    scores = np.array([np.nan if score is None else score for _, score in members])
    for axes, key in zip(panels, keys, strict=True):
        values = [settings[key] for settings, _ in members]
        is_numeric = type(values[0]) in (int, float)
        places = np.array(values if is_numeric else [str(value) for value in values])
        axes.plot(places, scores, "o", ms=5, alpha=0.7, color=style.IPAD_COLOR)
        if (failed := places[np.isnan(scores)]).size:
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
