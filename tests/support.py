"""Small inputs and checks that several test modules use."""

import dataclasses
import re
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pytest
import scipy.ndimage
from PIL import Image
from skimage import data

from deepcam_jax import Model, Recipe
from deepcam_jax.model.architecture import Architecture
from deepcam_jax.model.context import Context
from deepcam_jax.model.measured.steps import MEASURING, NoiseScaling
from deepcam_jax.model.parameters import Parameters, as_layers
from deepcam_jax.model.preprocessing import ChannelsApart, Normalization
from deepcam_jax.recipes.settings import as_text

ROOT = Path(__file__).parent.parent
DEEPCAM = [sys.executable, "-m", "deepcam_jax"]
TINY_KEYS = {
    "widths": (5, 8),
    "synthesis_size": 3,
    "batch_patches": 1000,
    "ipad_iterations": 60,
    "cad_iterations": 5,
    "cad_rhos": (1.0, 2.0),
    "search_samples": 1,
    "synthesis_samples": 1,
}
TINY = Recipe(**TINY_KEYS)
ONE_LAYER_KEYS = TINY_KEYS | {"widths": 6, "cad_rhos": 1}  # for tests that must compile afresh
ONE_LAYER = Recipe(**ONE_LAYER_KEYS)
TINY_FLAGS, ONE_LAYER_FLAGS = (
    [f"--set={key}={as_text(value)}" for key, value in keys.items()]
    for keys in (TINY_KEYS, ONE_LAYER_KEYS)
)


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    def assert_refused(self, *words):
        assert self.status != 0
        assert len(self.err.strip().splitlines()) == 1, self.err
        # pytest names a test's folder after the test, so a word could be found there by accident.
        said = re.sub(r"/test_\w+", "", self.err)
        for word in words:
            assert str(word) in (self.err if isinstance(word, Path) else said)


def photographs():
    return [
        data.camera()[50:250, 150:350],
        data.chelsea()[:180, 100:320],
        data.coffee()[:200, 200:400],
    ]


def unseen():
    return data.astronaut()[20:180, 140:300]


def saved(folder, name, image, **options):
    """Written by Pillow."""
    image = image if isinstance(image, Image.Image) else Image.fromarray(image)
    image.save(folder / name, **options)
    return folder / name


def noisy(image, sigma=12, seed=0):
    values = image + np.random.default_rng([seed, *image.shape]).normal(0, sigma, image.shape)
    return values.round().clip(0, 255).astype(np.uint8)


def random_model(scale=2, widths=(3, 5), sizes=(3, 3), synthesis=3, seed=0, ipad=1, **shape):
    architecture = Architecture(scale, widths, sizes, synthesis, (ipad,) * len(widths), **shape)
    rng = np.random.default_rng(seed)

    def atoms(shape):
        return (rng.normal(size=shape) / np.sqrt(np.prod(shape[1:]))).astype(np.float32)

    arrays = [
        (atoms(architecture.atom_shape(i)), rng.uniform(0, 0.1, width).astype(np.float32))
        for i, width in enumerate(widths)
    ]
    layers = as_layers(arrays, architecture.pooling)
    return Model(architecture, Parameters(layers, atoms(architecture.synthesis_shape)))


def with_levels(model, *ranges, noise=0):
    """The model, with a `Normalization` of these fields, or matched to this noise."""
    steps = (
        *[Normalization(*ranges)] * bool(ranges),
        *model.steps,
        *[NoiseScaling(noise)] * bool(noise),
    )
    return dataclasses.replace(model, steps=steps)


def assert_same_weights(left, right):
    jax.tree.map(np.testing.assert_array_equal, left.parameters, right.parameters)


def start(*words, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([str(word) for word in words], **pipes, **options)


def finish(process):
    out, err = process.communicate(timeout=400)
    return Outcome(process.returncode, out, err)


def wait_until(condition, process):
    while not condition():
        assert process.poll() is None, process.communicate()[1]
        time.sleep(0.005)


def kill_when(process, condition):
    wait_until(condition, process)
    process.kill()
    process.communicate()


def sweep_words(images, out, mus):
    grid = "cad_mu=" + ",".join(map(str, mus))
    return [*DEEPCAM, "sweep", "--images", images, "--out", out, "--grid", grid, *ONE_LAYER_FLAGS]


def glow(side=192):
    """A smooth bright field, from about 0 to 1."""
    squares = np.linspace(-2.2, 2.2, side) ** 2
    return np.exp(-np.add.outer(squares, squares) / 2)


def cells(seed=0, side=128):
    """Smooth shapes on a dark ground, from 0 to 1."""
    field = scipy.ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(side, side)), 3)
    return field.clip(0) / field.max()


def counts(shape, seed=0):
    """Photons and an offset from drifting cells, in planes along the last two axes."""
    rng, sigmas = np.random.default_rng(seed), [1] * (len(shape) - 2) + [3, 3]
    field = scipy.ndimage.gaussian_filter(rng.normal(size=shape), sigmas)
    return (100 + 8 * rng.poisson(5 + 100 * field.clip(0) / field.max())).astype(np.uint16)


def stack_model(scale=1):
    """A small model that measures its noise, and sees two slices on each side."""
    model = random_model(scale, guides=7, fold=2)
    steps = (ChannelsApart(), *MEASURING, Context(2))
    return Model(model.architecture, model.parameters, steps=steps)


def write_store(path, pixels, axes, chunks, version="0.4", **options):
    """OME-Zarr, written by ngff-zarr."""
    import ngff_zarr

    image = ngff_zarr.to_ngff_image(pixels, dims=list(axes.lower()), **options)
    pyramid = ngff_zarr.to_multiscales(image, scale_factors=[], chunks=chunks, cache=False)
    ngff_zarr.to_ngff_zarr(str(path), pyramid, version=version)
    return path


def read_store(path):
    """The pyramid as ngff-zarr reads it, once that has checked it against the schema."""
    import ngff_zarr

    return ngff_zarr.from_ngff_zarr(str(path), validate=True)


def contents(path):
    files = [one for one in [path, *path.rglob("*")] if one.is_file()]
    return {one.relative_to(path): one.read_bytes() for one in files}


def assert_within_a_level(ours, theirs):
    assert ours.shape == theirs.shape
    assert np.abs(np.asarray(ours, float) - theirs).max() <= 1


def in_openvino(graph):
    """The graph as a function of its input."""
    sys.modules["openvino_telemetry"] = None  # so that it reports to no one
    core = pytest.importorskip("openvino").Core()
    network = core.compile_model(core.read_model(graph), "CPU", {"INFERENCE_PRECISION_HINT": "f32"})
    return lambda batch: network({"luma": batch})["enlarged"]


def in_onnxruntime(graph):
    session = pytest.importorskip("onnxruntime").InferenceSession(graph)
    return lambda batch: session.run(None, {"luma": batch})[0]


def with_slow(names, *slow):
    """Parameters of a test, of which some are marked."""
    return [pytest.param(name, marks=[pytest.mark.slow] * (name in slow)) for name in names]
