"""A napari widget that restores or deconvolves the selected layer. `napari.yaml` declares it."""

import logging
import re
from pathlib import Path
from typing import Any

import dask.array
import napari
import numpy as np
from magicgui import widgets
from napari.settings import get_settings
from napari.utils.notifications import show_error, show_info
from superqt.utils import create_worker  # napari's own fails on a worker's error

import deepcam_jax

_LOOK = ("scale", "translate", "rotate", "shear", "affine", "units", "axis_labels", "rgb")
_LABELS = {"X": "x|col", "Y": "y|row", "Z": "z|slice|plane|depth", "T": "t|frame", "C": "c"}


class _Notifier(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        show_info(record.getMessage())


_LOG = logging.getLogger("deepcam_jax")
_LOG.addHandler(_Notifier())
_LOG.setLevel(logging.INFO)


def _axes(layer: Any) -> str:
    """From the layer's labels. An axis that they do not name is Q, as it is in a file."""
    named = "".join(
        next((axis for axis, start in _LABELS.items() if re.match(start, label, re.I)), "Q")
        for label in layer.axis_labels
    )
    return (named if set("YX") <= set(named) else named[:-2] + "YX") + ("S" if layer.rgb else "")


def _voxel_size(layer: Any, axes: str) -> str:
    """Z, Y, X in micrometres. Many readers give a scale in those, and no unit."""
    axes = axes.upper() if "Z" in axes.upper() else axes.upper().replace("Q", "Z")
    found = dict(zip(axes, zip(layer.scale, layer.units, strict=True), strict=False))
    sizes = [found[axis] for axis in "ZYX" if axis in found]
    if all(unit.is_compatible_with("um") for _, unit in sizes):
        return ", ".join(f"{(step * unit).m_as('um'):.4g}" for step, unit in sizes)
    return ", ".join(f"{step:.4g}" for step, _ in sizes) if sizes[-1][0] != 1 else ""


def _numbers(text: str) -> list[float] | None:
    try:
        return [float(word) for word in text.replace(",", " ").split()] or None
    except ValueError:
        raise deepcam_jax.InputError(f"give numbers with commas between, not {text!r}") from None


def _result(source: Any, axes: str, optics: dict[str, Any] | None) -> Any:
    if optics is None:
        return deepcam_jax.restore(source, axes=axes, dtype=np.float32)
    optics |= {name: _numbers(optics[name]) for name in ("wavelength", "voxel_size")}
    optics |= {"psf": None} if optics["psf"] == Path() else {"na": None, "wavelength": None}
    return deepcam_jax.deconvolve(source, axes=axes, **optics)


class Widget(widgets.Container):
    """Adds lazy layers, of which napari computes only what is in view."""

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        self._viewer = viewer = napari_viewer  # napari passes it by that name
        self._last: tuple[Any, ...] = ()  # the input, the whole change, and the layers that show it
        self._optics = widgets.Container(
            visible=False,
            widgets=[
                widgets.FloatSpinBox(name="na", label="NA", value=1.4, step=0.05),
                widgets.LineEdit(name="wavelength", label="wavelength (nm)", value="520"),
                widgets.FloatSpinBox(name="immersion", value=1.518, step=0.001),
                widgets.CheckBox(name="confocal"),
                widgets.LineEdit(name="voxel_size", label="voxel Z, Y, X (µm)"),
                widgets.FileEdit(name="psf", label="or a PSF file"),
            ],
        )
        super().__init__(
            widgets=[
                widgets.RadioButtons(
                    name="task", choices=["restore", "deconvolve"], value="restore"
                ),
                widgets.LineEdit(name="axes"),
                self._optics,
                widgets.FloatSlider(name="strength", value=1, max=1, step=0.05, tracking=False),
                widgets.CheckBox(name="removed", label="add what was removed"),
                widgets.PushButton(name="run", label="Run on the selected layer"),
            ]
        )
        self.task.changed.connect(lambda task: setattr(self._optics, "visible", task != "restore"))
        self.strength.changed.connect(self._blend)
        self.run.clicked.connect(self._start)
        self.axes.changed.connect(self._hint)
        viewer.layers.selection.events.active.connect(self._hint)
        self._hint()

    def _hint(self) -> None:
        """An empty field shows, in gray, what the selected layer gives in its place."""
        if isinstance(layer := self._viewer.layers.selection.active, napari.layers.Image):
            self.axes.native.setPlaceholderText(_axes(layer))
            voxel_size = _voxel_size(layer, self.axes.value or _axes(layer))
            self._optics.voxel_size.native.setPlaceholderText(voxel_size)

    def _start(self) -> None:
        if not isinstance(layer := self._viewer.layers.selection.active, napari.layers.Image):
            show_error("select one image layer")
            return
        self._hint()
        source = dask.array.asarray(layer.data[0] if layer.multiscale else layer.data)
        axes = self.axes.value or _axes(layer)
        voxel_size = self._optics.voxel_size.value or _voxel_size(layer, axes)
        task, self.run.enabled = self.task.value, False
        optics = None if task == "restore" else self._optics.asdict() | {"voxel_size": voxel_size}
        outcomes = {
            "returned": lambda result: self._add(layer, task, source, source - result),
            "errored": lambda error: show_error(str(error)),
            "finished": lambda: setattr(self.run, "enabled", True),
        }
        create_worker(_result, source, axes, optics, _connect=outcomes)

    def _add(self, layer: Any, task: str, source: Any, change: Any) -> None:
        get_settings().experimental.async_ = True  # or the window would wait for each slice
        # A new layer reads its first slice at once, so it starts blank.
        blank, (low, high) = dask.array.zeros_like(change), layer.contrast_limits
        look = {key: getattr(layer, key) for key in _LOOK}
        shown = []
        if self.removed.value:
            limits = (low - high) / 4, (high - low) / 4
            title = f"{layer.name}, removed"
            shown += [napari.layers.Image(blank, name=title, contrast_limits=limits, **look)]
        look |= {key: getattr(layer, key) for key in ("colormap", "gamma", "opacity", "blending")}
        title = f"{layer.name}, {task}d"
        shown += [napari.layers.Image(blank, name=title, contrast_limits=(low, high), **look)]
        self._viewer.layers.extend(shown)
        self._last = source, change, *shown
        self._blend()
        shown[-1].auto_contrast = task == "deconvolve"  # whose peaks are far above the input's
        layer.visible &= layer.blending != "additive"  # or its noise would show through
        if layer in self._viewer.layers:
            self._viewer.layers.selection.active = layer

    def _blend(self) -> None:
        if self._last:
            source, change, *removed, result = self._last
            result.data = source - self.strength.value * change
            for layer in removed:
                layer.data = self.strength.value * change
