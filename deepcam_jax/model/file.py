"""The model file: safetensors, with a JSON header under the metadata key "deepcam"."""

import dataclasses
import json
from pathlib import Path
from typing import Any, get_type_hints

import numpy as np
import safetensors
import safetensors.numpy

from deepcam_jax._files import PathLike, write_bytes
from deepcam_jax.errors import InputError
from deepcam_jax.images.ranges import Range
from deepcam_jax.model import local, preprocessing
from deepcam_jax.model.architecture import Architecture
from deepcam_jax.model.context import Context
from deepcam_jax.model.measured import steps as measured
from deepcam_jax.model.parameters import (
    Model,
    array_shapes,
    check_model,
    from_arrays,
    named_arrays,
)
from deepcam_jax.upgrade import FORMAT_VERSION, upgrade

_STORED_STEPS = (
    *(preprocessing.Normalization, preprocessing.Luma, preprocessing.Opponent),
    *(preprocessing.ChannelsApart, preprocessing.GrayAsColor, measured.NoiseScaling),
    *(measured.HotPixels, measured.NoiseMaps, Context, measured.KeepLight),
    *(local.KeepPadding, local.Despeckle, local.Neighbours, local.Residual),
)
MODEL_FILE_NAME = "model.safetensors"


def write_arrays(path: PathLike, arrays: dict[str, Any], header: dict[str, Any]) -> None:
    contiguous = {name: np.array(array, order="C") for name, array in arrays.items()}
    metadata = {"deepcam": json.dumps({"format": FORMAT_VERSION, **header})}
    write_bytes(path, safetensors.numpy.save(contiguous, metadata))


def read_arrays(path: PathLike) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    try:
        with safetensors.safe_open(str(path), framework="numpy") as file:
            metadata = file.metadata() or {}
            if "deepcam" not in metadata:
                raise InputError("it is a safetensors file, but not one of DeepCAM's")
            header = upgrade(json.loads(metadata["deepcam"]))
            return {name: file.get_tensor(name) for name in file.keys()}, header  # noqa: SIM118
    except (safetensors.SafetensorError, json.JSONDecodeError, TypeError, AttributeError):
        raise InputError("it is damaged, or is not a safetensors file") from None


def save(model: Model, path: PathLike) -> None:
    """Writes a model file, atomically. A model with NaN or the wrong shapes is refused."""
    check_model(model)
    arrays = {name: np.asarray(x, np.float32) for name, x in named_arrays(model.parameters)}
    header = {
        "architecture": dataclasses.asdict(model.architecture),
        "steps": [{"step": type(step).__name__, **_as_json(vars(step))} for step in model.steps],
        "provenance": model.provenance,
    }
    write_arrays(path, arrays, header)


def _as_json(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: x._asdict() if isinstance(x, Range) else x for key, x in fields.items()}


def _from_json(kind: Any, stored: dict[str, Any]) -> Any:
    """A step, with each field in the type that its class declares."""

    def field(hint: Any, value: Any) -> Any:
        if hint is Range:
            return Range(*(tuple(map(float, value[end])) for end in Range._fields))
        return hint(value) if hint in (int, float) else (value and str(value)) or None

    return kind(**{key: field(hint, stored[key]) for key, hint in get_type_hints(kind).items()})


def _assemble(arrays: dict[str, np.ndarray], header: dict[str, Any]) -> Model:
    if any(array.dtype != np.float32 for array in arrays.values()):
        raise InputError("its arrays are not float32")
    try:
        sizes = header["architecture"]
        lists = {key: tuple(value) for key, value in sizes.items() if isinstance(value, list)}
        architecture = Architecture(**sizes | lists)
        provenance = tuple(dict(record) for record in header["provenance"])
        kinds = {kind.__name__: kind for kind in _STORED_STEPS}
        steps = tuple(_from_json(kinds[step["step"]], step) for step in header["steps"])
    except (KeyError, TypeError, ValueError, AttributeError):
        raise InputError("its header is damaged") from None
    try:
        parameters = from_arrays([*map(arrays.pop, array_shapes(architecture))], architecture)
    except KeyError as missing:
        raise InputError(f"it lacks the array {missing} that its header calls for") from None
    if arrays:
        raise InputError(f"it has an array {min(arrays)!r} that its header does not call for")
    check_model(model := Model(architecture, parameters, provenance, steps))
    return model


def read_model(path: Path) -> Model:
    try:
        return _assemble(*read_arrays(path))
    except InputError as error:
        raise InputError(f"cannot load the model {path}: {error}") from None
