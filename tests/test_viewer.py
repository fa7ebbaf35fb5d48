"""The widget, in a real napari. With no screen, run these under `xvfb-run`."""

import os
import sys
import threading

import dask.array
import numpy as np
import pytest
import scipy
import tifffile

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
    assert "voxel size is not" in messages_after_a_click(widget, qtbot)


def messages_after_a_click(widget, qtbot):
    (records := napari.utils.notifications.notification_manager.records).clear()
    widget.run.native.click()
    qtbot.waitUntil(lambda: bool(records) and widget.run.enabled, timeout=60_000)
    return " ".join(record.message for record in records)


def test_typed_axes_last_from_run_to_run_and_say_which_scale_is_z(opened, qtbot):
    (viewer, widget), stack = opened, noisy(6, 2, 32, 32)
    viewer.add_image(stack, scale=(1, 1, 0.1, 0.1))
    widget.task.value, widget.axes.value = "deconvolve", "ZCYX"
    optics = {"na": 1.4, "wavelength": 520, "voxel_size": (1, 0.1, 0.1)}
    expected = deepcam_jax.deconvolve(stack, axes="ZCYX", **optics)
    for _ in range(2):
        layer = result_of(viewer, widget, qtbot)
        np.testing.assert_allclose(layer.data, expected, atol=0.05)
    in_view = expected[viewer.dims.current_step[:2]]
    assert layer.contrast_limits[1] == pytest.approx(in_view.max(), rel=0.01)


@pytest.mark.parametrize(
    ("labels", "axes"),
    [(None, "QQYX"), (("slice", "ch", "row", "col"), "ZCYX"), (("Time", "?", "-2", "-1"), "TQYX")],
)
def test_no_axis_is_guessed(opened, qtbot, labels, axes):
    (viewer, widget), stack = opened, noisy(6, 2, 32, 32)
    viewer.add_image(stack, axis_labels=labels)
    expected = deepcam_jax.restore(stack, axes=axes, dtype="f")
    np.testing.assert_allclose(result_of(viewer, widget, qtbot).data, expected, atol=0.01)


def test_a_result_outlives_its_source(opened, qtbot):
    (viewer, widget), frame = opened, noisy(32, 32)
    viewer.add_image(frame)
    widget.run.native.click()
    viewer.layers.pop()
    qtbot.waitUntil(lambda: len(viewer.layers) == 1, timeout=60_000)
    expected = deepcam_jax.restore(frame, dtype="f")
    np.testing.assert_allclose(settled(viewer, qtbot).data, expected, atol=0.01)


def test_a_typing_mistake_and_a_mended_psf_are_told(opened, qtbot, tmp_path):
    viewer, widget = opened
    viewer.add_image(noisy(32, 32), scale=(0.1, 0.1))
    widget.task.value, optics = "deconvolve", widget[2]
    optics.wavelength.value = "520 nm"
    assert "not '520 nm'" in messages_after_a_click(widget, qtbot)
    bead = scipy.ndimage.gaussian_filter(np.pad([[1.0]], [(6, 14), (10, 10)]), 1.5)
    tifffile.imwrite(tmp_path / "bead.tif", np.float32(bead + 0.01))
    optics.wavelength.value, optics.psf.value = "", tmp_path / "bead.tif"
    assert "off centre" in messages_after_a_click(widget, qtbot)
    settled(viewer, qtbot)
