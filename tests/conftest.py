import contextlib
import logging
import os
import subprocess
import sys
import tempfile
from pathlib import Path

# Set before JAX is imported. Tests and their subprocesses share one cache, and not the user's.
if "DEEPCAM_TEST_CACHE" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="deepcam-tests-")
    os.environ["DEEPCAM_TEST_CACHE"] = _cache.name
os.environ["XDG_CACHE_HOME"] = os.environ["DEEPCAM_TEST_CACHE"]
os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ["DEEPCAM_TEST_CACHE"]
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
if os.environ.get("DEEPCAM_TEST_DEVICE"):  # which the tests' subprocesses share
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
else:
    os.environ["JAX_PLATFORMS"] = "cpu"
# The tests mostly compile, which XLA's older emitters do in two thirds of the time. XLA aborts on a
# flag that it has dropped, so this one is tried first.
if "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"
    _trial = [sys.executable, "-c", "import jax; jax.devices()"]
    if subprocess.run(_trial, capture_output=True, check=False).returncode:
        os.environ["XLA_FLAGS"] = ""
if os.environ.get("DEEPCAM_DATA"):
    os.environ["DEEPCAM_DATA"] = str(Path(os.environ["DEEPCAM_DATA"]).resolve())

import hypothesis
import jax
import pytest
import skimage.data
from PIL import Image
from support import TINY, Outcome, noisy, photographs

import deepcam_jax
from deepcam_jax.commands import main
from deepcam_jax.data import datasets

hypothesis.settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    """Finds a folder of outside test data, or skips the test."""

    def find(name):
        try:
            return datasets.locate(name)
        except deepcam_jax.InputError:
            pytest.skip(f"{name} is not under $DEEPCAM_DATA")

    return find


@pytest.fixture
def float64():
    with jax.enable_x64():
        yield


@pytest.fixture(scope="session")
def photo_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("photographs")
    for index, image in enumerate(photographs()):
        Image.fromarray(image).save(folder / f"{index}.png")
    return folder


@pytest.fixture(scope="session")
def pair_folders(tmp_path_factory):
    """Three colour pairs, in clean/ and noisy/."""
    folder, (_, cat, coffee) = tmp_path_factory.mktemp("pairs"), photographs()
    for index, image in enumerate([cat, coffee, skimage.data.rocket()[100:300, 220:420]]):
        for name, pixels in (("clean/{}_mean", image), ("noisy/{}_real", noisy(image))):
            (folder / name).parent.mkdir(exist_ok=True)
            Image.fromarray(pixels).save(folder / f"{name.format(index)}.png")
    return folder


@pytest.fixture(scope="session")
def tiny_run(tmp_path_factory, photo_folder):
    folder = tmp_path_factory.mktemp("tiny") / "run"
    deepcam_jax.learn(photo_folder, TINY, out=folder)
    return folder


@pytest.fixture
def deepcam(capfd, monkeypatch):
    """Runs the program in this process, whose logging is then put back as it was."""
    logger = logging.getLogger("deepcam_jax")
    for name in ("handlers", "propagate"):
        monkeypatch.setattr(logger, name, getattr(logger, name))

    def run(*words):
        status = main([str(word) for word in words])
        return Outcome(status, *capfd.readouterr())

    return run


@pytest.fixture
def enlarge(deepcam, tmp_path):
    """Runs `upscale`, which must succeed. What it said is left in `enlarge.said`."""

    def run(source, name="out.png", *flags):
        outcome = deepcam("upscale", source, tmp_path / name, "--overwrite", *flags)
        assert outcome.status == 0, outcome.err
        run.said = outcome.err.replace(str(tmp_path), "")
        return Path(outcome.out.strip())

    return run


@pytest.fixture
def compilations():
    @contextlib.contextmanager
    def counting():
        events = []

        def listen(name, seconds, **details):
            if name.endswith("backend_compile_duration"):
                events.append(details)

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            yield events
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    return counting
