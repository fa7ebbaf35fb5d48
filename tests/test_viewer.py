"""The widget, in a real napari. With no screen, run these under `xvfb-run`."""

import os
import sys
import threading

import dask.array
import numpy as np
import pytest
import scipy

import deepcam_jax

os.environ["NAPARI_CONFIG"] = ""  # leaves the user's settings alone
napari = pytest.importorskip("napari")
pytest.importorskip("pytestqt")
if sys.platform == "linux" and "DISPLAY" not in os.environ:
    pytest.skip("napari needs a display", allow_module_level=True)


def noisy(*shape):
    rng = np.random.default_rng(0)
    field = scipy.ndimage.gaussian_filter(rng.random(shape), 3)
    return rng.poisson(100 * (field - field.min()) / np.ptp(field)).astype(np.uint16)


@pytest.fixture
def opened(qapp):
    viewer = napari.Viewer()
    yield viewer, viewer.window.add_plugin_dock_widget("deepcam_jax")[1]
    viewer.close()


def result_of(viewer, widget, qtbot):
    count = len(viewer.layers)
    widget.run.native.click()
    qtbot.waitUntil(lambda: len(viewer.layers) > count, timeout=60_000)
    return settled(viewer, qtbot)


def settled(viewer, qtbot):
    qtbot.waitUntil(lambda: all(layer.loaded for layer in viewer.layers), timeout=60_000)
    return viewer.layers[-1]


def test_a_frame_is_restored_at_any_strength_with_what_was_removed(opened, qtbot):
    (viewer, widget), frame = opened, noisy(64, 80)
    viewer.add_image(frame, scale=(0.2, 0.2))
    widget.removed.value = True
    layer = result_of(viewer, widget, qtbot)
    for strength in (1, 0.5):
        widget.strength.value = strength
        expected = deepcam_jax.restore(frame, strength=strength, dtype="f")
        assert settled(viewer, qtbot).get_value((30, 40)) == pytest.approx(
            expected[30, 40], abs=0.01
        )
        np.testing.assert_allclose(viewer.layers[1].data, frame - expected, atol=0.01)
    np.testing.assert_array_equal(layer.scale, 0.2)


def test_a_stack_is_deconvolved_by_the_layers_own_axes_and_scale(opened, qtbot):
    (viewer, widget), stack = opened, noisy(32, 32, 6)
    viewer.add_image(stack, axis_labels=("y", "x", "z"), scale=(100, 100, 300), units="nm")
    widget.task.value = "deconvolve"
    optics = {"na": 1.4, "wavelength": 520, "voxel_size": (0.3, 0.1, 0.1)}
    expected = deepcam_jax.deconvolve(stack, axes="YXZ", **optics)
    np.testing.assert_allclose(result_of(viewer, widget, qtbot).data, expected, atol=0.05)


def test_a_dask_array_is_computed_only_near_the_view_and_off_the_windows_thread(
    opened, qtbot, monkeypatch
):
    from deepcam_jax.inference import running

    (viewer, widget), calls, computed = opened, [], running.computed

    def watched(plan, block, *more):
        calls.append((block.planes[0], threading.current_thread()))
        return computed(plan, block, *more)

    monkeypatch.setattr(running, "computed", watched)
    viewer.add_image(dask.array.from_array(noisy(200, 48, 48), (1, 48, 48)))
    with dask.config.set(scheduler="synchronous"):  # so that work stays on the thread that asks
        result_of(viewer, widget, qtbot)
    assert 0 < sum(span.stop - span.start for span, _ in calls) <= 50
    assert threading.main_thread() not in {thread for _, thread in calls}


def test_an_error_becomes_a_notification(opened, qtbot):
    viewer, widget = opened
    viewer.add_image(noisy(4, 32, 32))
    widget.task.value = "deconvolve"
    (records := napari.utils.notifications.notification_manager.records).clear()
    widget.run.native.click()
    qtbot.waitUntil(lambda: bool(records), timeout=60_000)
    assert "voxel size is not" in records[0].message
