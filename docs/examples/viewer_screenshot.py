"""Drives the napari widget from Python, and writes napari.png."""

import time
from pathlib import Path

import napari
import tifffile
from napari.qt import get_qapp

viewer = napari.Viewer()
viewer.window.resize(1300, 640)
viewer.add_image(tifffile.imread(Path(__file__).with_name("cells.tif")), name="cells")
_, widget = viewer.window.add_plugin_dock_widget("deepcam_jax")
widget.removed.value = True
widget.run.native.click()
while len(viewer.layers) < 3 or not all(layer.loaded for layer in viewer.layers):
    get_qapp().processEvents()
    time.sleep(0.05)
viewer.grid.enabled, viewer.grid.shape = True, (1, 3)
get_qapp().processEvents()
viewer.reset_view()
viewer.screenshot("napari.png", canvas_only=False, flash=False)
