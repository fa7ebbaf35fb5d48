"""Finds a model from its name, its file or its run folder."""

import difflib
import math
from pathlib import Path

import numpy as np

from deepcam_jax._files import PathLike
from deepcam_jax.errors import InputError
from deepcam_jax.images.resize import KERNELS, resize_matrix
from deepcam_jax.model.architecture import Architecture
from deepcam_jax.model.file import MODEL_FILE_NAME, read_model
from deepcam_jax.model.parameters import Layer, Model, Parameters
from deepcam_jax.model.preprocessing import channel_steps

PRETRAINED = Path(__file__).parent.parent / "pretrained"
AUTO = "auto"  # the name for `choice.choose`, where there is a picture to choose by
MICROSCOPE = "microscope"
INTERPOLATORS = ("bicubic", "lanczos")
_LARGEST_SCALE = 4


def shipped_names() -> list[str]:
    return sorted(path.stem for path in PRETRAINED.glob("*.safetensors"))


def interpolator(kernel: str, scale: int) -> Model:
    """Interpolation is a DeepCAM: one atom that copies its input, and the kernel as synthesis."""
    radius = KERNELS[kernel].radius
    architecture = Architecture(scale, (1,), (1,), side := 2 * radius + 1, (1,))
    taps = resize_matrix(side, side * scale, kernel).toarray()[radius * scale :][:scale]
    synthesis = np.einsum("iy,jx->ijyx", taps, taps).reshape(architecture.synthesis_shape)
    copy = Layer(np.ones((1, 1, 1, 1), np.float32), np.zeros(1, np.float32))
    # Chroma goes round a model of luma by bicubic interpolation, so others take each channel.
    steps = channel_steps(scale, 1, 1, knows_color=kernel == "bicubic")
    return Model(architecture, Parameters((copy,), synthesis), steps=steps)


def bicubic_model(scale: int) -> Model:
    return interpolator("bicubic", scale)


def benchmark_name(scale: int | None) -> str:
    return "denoise" if scale == 1 else f"best-x{2 if scale is None else scale}"


def load(name_or_path: PathLike | None = None, scale: int | None = None) -> Model:
    """Loads a shipped model by name, "bicubic" or "lanczos", a model file or a run folder.

    With no name it gives the best shipped model for `scale`, which is 2 unless given; at 1 that is
    "denoise". With both, a model of another scale is an error.
    """
    if name_or_path in INTERPOLATORS:
        return interpolator(str(name_or_path), 2 if scale is None else scale)
    if name_or_path == AUTO:
        raise InputError(f"{AUTO} is a choice for each picture, not one model; name a model")
    name = benchmark_name(scale) if name_or_path is None else name_or_path
    path = PRETRAINED / f"{name}.safetensors" if name in shipped_names() else Path(name)
    if name_or_path is None and name not in shipped_names():
        raise InputError(f"no shipped model is for x{scale}; learn one with `deepcam train`")
    if path.is_dir():
        if not (path / MODEL_FILE_NAME).is_file():
            raise InputError(f"{path} holds no {MODEL_FILE_NAME}; finish the run that makes it")
        path /= MODEL_FILE_NAME
    if not path.is_file() and path.suffix == ".safetensors":
        raise InputError(f"there is no model file {path}")
    if not path.is_file():
        names = [*shipped_names(), *INTERPOLATORS]
        nearest = difflib.get_close_matches(str(name), names) or names
        raise InputError(f"there is no model {str(name)!r}; give a path, or {', '.join(nearest)}")
    model = read_model(path)
    if scale not in (None, model.scale):
        fitting = [shipped for shipped in shipped_names() if shipped.endswith(f"-x{scale}")]
        others = ", ".join(
            [MICROSCOPE, "denoise", "bicubic"] if scale == 1 else [*fitting, "bicubic"]
        )
        raise InputError(f"{name} is a x{model.scale} model; for x{scale} use {others}")
    return model


def nearest_scale(factor: float) -> int:
    """Of the shipped models' scales, the first that enlarges at least as much, or the largest."""
    return min(max(math.ceil(factor - 0.01), 2), _LARGEST_SCALE)
