"""A napari widget that restores or deconvolves the selected layer. `napari.yaml` declares it."""

from pathlib import Path
from typing import Any

import dask.array
import napari
import numpy as np
from magicgui import widgets
from napari.settings import get_settings
from napari.utils.notifications import show_error
from superqt.utils import create_worker  # napari's own fails on a worker's error

import deepcam_jax

_LOOK = ("scale", "translate", "rotate", "shear", "affine", "units", "axis_labels", "rgb")


def _axes(layer: Any) -> str:
    """The first letters of the layer's labels, if those are such as "time", "z", "y" and "x"."""
    named = "".join(label[:1].upper() for label in layer.axis_labels)
    is_named = set("YX") <= set(named) <= set("TCZYX")
    return (named if is_named else "PCTZYX"[-layer.ndim :]) + "S" * layer.rgb


def _voxel_size(layer: Any) -> str:
    """Z, Y, X in micrometres. Many readers give a scale in those, and no unit."""
    sizes = {}
    for axis, step, unit in zip(_axes(layer), layer.scale, layer.units, strict=False):
        if unit.is_compatible_with("um"):
            sizes[axis] = (step * unit).m_as("um")
        elif step != 1:
            sizes[axis] = step
    return ", ".join(f"{sizes[axis]:.4g}" for axis in "ZYX" if axis in sizes)


def _numbers(text: str) -> list[float] | None:
    return [float(word) for word in text.replace(",", " ").split()] or None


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
        viewer.layers.selection.events.active.connect(self._describe)
        self._describe()

    def _describe(self) -> None:
        if isinstance(layer := self._viewer.layers.selection.active, napari.layers.Image):
            self.axes.value, self._optics.voxel_size.value = _axes(layer), _voxel_size(layer)

    def _arguments(self) -> dict[str, Any]:
        if self.task.value == "restore":
            return {"dtype": np.float32}
        optics = self._optics.asdict()
        optics |= {name: _numbers(optics[name]) for name in ("wavelength", "voxel_size")}
        return optics | (
            {"psf": None} if optics["psf"] == Path() else {"na": None, "wavelength": None}
        )

    def _start(self) -> None:
        if not isinstance(layer := self._viewer.layers.selection.active, napari.layers.Image):
            show_error("select one image layer")
            return
        source = dask.array.asarray(layer.data[0] if layer.multiscale else layer.data)
        name = f"{layer.name}, {self.task.value}d"
        create_worker(
            getattr(deepcam_jax, self.task.value),
            source,
            axes=self.axes.value,
            **self._arguments(),
            _connect={
                "returned": lambda result: self._add(layer, name, source, source - result),
                "errored": lambda error: show_error(str(error)),
            },
        )

    def _add(self, layer: Any, name: str, source: Any, change: Any) -> None:
        get_settings().experimental.async_ = True  # or the window would wait for each slice
        look = {key: getattr(layer, key) for key in _LOOK}
        low, high = layer.contrast_limits
        shown = []
        if self.removed.value:
            limits = (low - high) / 4, (high - low) / 4
            title = f"{layer.name}, removed"
            shown += [napari.layers.Image(source, name=title, contrast_limits=limits, **look)]
        colors = {"contrast_limits": (low, high), "colormap": layer.colormap}
        shown += [napari.layers.Image(source, name=name, blending=layer.blending, **colors, **look)]
        self._viewer.layers.extend(shown)
        self._viewer.layers.selection.active = layer
        self._last = source, change, *shown
        self._blend()

    def _blend(self) -> None:
        if self._last:
            source, change, *removed, result = self._last
            result.data = source - self.strength.value * change
            for layer in removed:
                layer.data = self.strength.value * change
