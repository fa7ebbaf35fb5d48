"""A model as a bioimage.io package, for deepImageJ and QuPath.

A graph sees only a tile, and never its type, so the package states the range of its input. That is
written without bioimageio.spec, which works with only some releases of pydantic. The tests check it
with that library.
"""

import contextlib
import hashlib
import io
import json
import re
import zipfile
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy  # which loads a submodule only when it is used

import deepcam_jax
from deepcam_jax.errors import InputError, require
from deepcam_jax.export.onnx_graph import OPSET, serialized
from deepcam_jax.formats.picture import Picture
from deepcam_jax.images import color, ranges
from deepcam_jax.images.ranges import UNIT, Range
from deepcam_jax.images.resize import KERNEL_RADIUS
from deepcam_jax.inference import measuring
from deepcam_jax.inference.plan import InferenceOptions, make_plan
from deepcam_jax.model.forward import with_steps
from deepcam_jax.model.parameters import Model

_CITATION = {
    "text": "J.-J. Huang and P. L. Dragotti, Learning Deep Analysis Dictionaries, Part II: "
    "Convolutional Dictionaries, 2020",
    "doi": "10.48550/arXiv.2002.00022",
}
DEFAULT_LICENSE = "CC-BY-NC-ND-4.0"  # of the usual ones, that which grants the least
_FORMAT_VERSION = "0.5.10"
_LEAST_SIDE, _LEAST_MEASURED_SIDE = 64, 128  # of a tile, within its halo
_README = """# DeepCAM

{summary}
It has {count:,} parameters, and was exported by deepcam_jax {version}.

## Validation

The test input is simulated. Before you rely on an output, compare it with the raw data.
"""
_Entry = dict[str, Any]
_NOT_IN_YAML = "[\x7f-\x9f\u2028\u2029\ud800-\udfff\ufeff\ufffe\uffff]"


class InputSpec(NamedTuple):
    model: Model  # with any steps that were fitted
    inputs: Range  # the user's values that are 0 and 1 to the graph
    outputs: Range
    usual: Range  # of the graph's inputs
    words: str  # what it takes


def _of_type(dtype: np.dtype | str | None) -> Range:
    return Range.of(0, color.white_of(dtype or float))


def as_learned(model: Model) -> InputSpec:
    levels, words = model.levels, "values from 0 to 1"
    if model.architecture.one_sided and levels.inputs == levels.outputs:
        words = "values in any units"
    elif levels.inputs != UNIT:
        words = f"raw values like those of the {levels.input_type} images that it learned from"
    elif model.measures_noise and not levels.output_type:
        words = "values in any units"
    elif (white := _of_type(levels.input_type).white[0]) > 1:
        words = f"values from 0 to {white:g}"
    units = map(_of_type, (levels.input_type, levels.output_type or levels.input_type))
    words += ", and measures the noise of each tile by itself" if model.measures_noise else ""
    return InputSpec(model, next(units), next(units), levels.inputs, words)


def in_range(model: Model, ends: Sequence[float]) -> InputSpec:
    """For data that have this black and white."""
    if not model.takes_a_range:
        raise InputError("this model needs no range, so give none")
    units = ranges.given_range(ends, float)
    return InputSpec(model, units, units, UNIT, f"values from {ends[0]:g} to {ends[1]:g}")


def like(model: Model, picture: Picture) -> InputSpec:
    """For data like a picture's, whose range and noise are measured now, as `restore` would."""
    if model.architecture.one_sided:
        raise InputError("this model measures nothing, and takes any values; leave out --like")
    plan = make_plan(picture, InferenceOptions(model))
    image, sample = plan.picture.image, measuring.sample_of(plan.picture)
    if model.measures_noise and len(picture.image.data_roles) > 1:
        raise InputError("each channel has its own noise; give an image of one channel")
    steps = plan.measured[0].steps if plan.measured else plan.fitted_to(sample[0], 0)
    usual = Range.of(*ranges.extremes(sample[0][..., :1]))
    if usual.black == usual.white:
        raise InputError("it is blank, so there is nothing to measure")
    kept = (
        steps if model.measures_noise else (*plan.steps[: plan.value_range != UNIT], *model.steps)
    )
    fitted = Model(model.architecture, model.parameters, model.provenance, steps=kept)
    words = "raw values from the microscope and the settings that it was exported for"
    return InputSpec(fitted, _of_type(image.dtype), _of_type(plan.units), usual, words)


class Credits(NamedTuple):
    """What only the user can say of a package."""

    name: str
    authors: Sequence[str] = ()
    license: str | None = None  # as SPDX names it


def _tile_sizes(model: Model) -> tuple[int, int, int]:
    """The halo, the least side and the step between sides. Each is whole periods of the network."""
    sizes = model.architecture
    reach = max(sizes.receptive_field // 2, KERNEL_RADIUS) * sizes.fold + sizes.fold - 1
    halo = reach + sum(step.reach for step in model.steps)
    least = _LEAST_MEASURED_SIDE if model.measures_noise else _LEAST_SIDE
    halo, least = (x + -x % sizes.period for x in (halo, least))
    return halo, least + 2 * halo, sizes.period


def _example(spec: InputSpec, channels: int) -> np.ndarray:
    """[slices, side, side, channels]: noisy shapes, in the range that the graph takes."""
    rng, (_, side, _) = np.random.default_rng(0), _tile_sizes(spec.model)
    field = rng.normal(size=(2 * spec.model.context + 1, side, side, channels))
    field = scipy.ndimage.gaussian_filter(field, (3, 3, 3, 1))
    light = 0.1 + 0.6 * field.clip(0) / field.max()
    return spec.usual.from_unit(rng.poisson(light * 200) / 200).astype(np.float32)


def _restored(model: Model, stack: np.ndarray) -> np.ndarray:
    """Each slice, by the model's own forward pass."""
    count = model.context
    padded = np.pad(stack, [(count, count), (0, 0), (0, 0), (0, 0)], "reflect")
    windows = np.concatenate([padded[i : i + len(stack)] for i in range(2 * count + 1)], axis=3)
    return np.asarray(with_steps(model, windows))


def _as_tensor(stack: np.ndarray, units: Range, is_stack: bool) -> bytes:
    values, file = np.moveaxis(units.from_unit(stack), 3, 0), io.BytesIO()
    np.save(file, (values if is_stack else values[:, 0])[None].astype(np.float32))
    return file.getvalue()


def _leading_axes(channels: int) -> list[_Entry]:
    names = {1: ["gray"], 3: ["red", "green", "blue"]}.get(channels)
    numbered = [f"channel{index + 1}" for index in range(channels)]
    return [{"type": "batch"}, {"type": "channel", "channel_names": names or numbered}]


def _tensors(spec: InputSpec, *channels: int) -> tuple[_Entry, _Entry]:
    """The input and the output, with the axes by which a reader cuts tiles."""
    model = spec.model
    (halo, least, step), count = _tile_sizes(model), model.context
    axes = {"z": (count, 2 * count + 1, 1, 1)} if count else {}
    axes |= dict.fromkeys("yx", (halo, least, step, model.scale))
    before, after = map(_leading_axes, channels)
    for name, (halo, least, step, scale) in axes.items():
        fields = {"type": "space", "id": name}
        # The specification enlarges by the ratio of the two scales, and deepImageJ by the output's.
        before.append(fields | {"size": {"min": least, "step": step}, "scale": scale**2})
        size = {"tensor_id": "raw", "axis_id": name}
        after.append(fields | {"size": size, "halo": halo * scale, "scale": scale})
    ((black,), (white,)), ((new_black,), (new_white,)) = spec.inputs, spec.outputs

    def scaling(gain: float, offset: float, count: int) -> list[_Entry]:
        along = {"axis": "channel", "gain": [gain] * count, "offset": [offset] * count}
        entry = {"id": "scale_linear", "kwargs": along}  # QuPath takes only lists
        return [
            {"id": "ensure_dtype", "kwargs": {"dtype": "float32"}},
            *[entry] * ((gain, offset) != (1, 0)),
        ]

    # There is one mode for all axes, and the ends of a stack matter more than a plane's edges.
    inputs = {"id": "raw", "axes": before} | ({"pad": {"mode": "reflect"}} if count else {})
    inputs["preprocessing"] = scaling(1 / (white - black), -black / (white - black), channels[0])
    undoing = scaling(new_white - new_black, new_black, channels[1])
    return inputs, {"id": "restored", "axes": after, "postprocessing": undoing}


def _credited(credits: Credits) -> _Entry:
    if not 5 <= len(name := re.sub(r"[^A-Za-z0-9_+\- ()]", "-", credits.name)) <= 128:
        raise InputError(f"a package's name needs 5 to 128 characters, unlike {credits.name!r}")
    if bad := [
        author for author in credits.authors if not author.strip() or re.search(r"[/\\]", author)
    ]:
        raise InputError(f"{bad[0]!r} cannot be an author; give a name without slashes")
    # The Java readers need an author and a licence.
    authors = [{"name": author} for author in credits.authors or ["deepcam_jax"]]
    fields: _Entry = {
        "name": name,
        "cite": [_CITATION],
        "authors": authors,
        "license": DEFAULT_LICENSE,
    }
    if credits.license is not None:
        licenses = require("packaging.licenses", "a bioimage.io package", "export")
        fields["license"] = ""
        with contextlib.suppress(licenses.InvalidLicenseExpression):
            fields["license"] = licenses.canonicalize_license_expression(credits.license)
        if not re.fullmatch(r"(?!LicenseRef)[\w.-]+", fields["license"]):
            cure = "name one as SPDX does, such as CC-BY-4.0"
            raise InputError(f"unknown licence {credits.license!r}; {cure}")
    return fields


def _zipped(files: dict[str, bytes]) -> bytes:
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return content.getvalue()


def to_package(spec: InputSpec, credits: Credits, channels: int | None = None) -> bytes:
    """A zip of the ONNX graph, a test of it, and their description."""
    model, credited, is_stack = spec.model, _credited(credits), bool(spec.model.context)
    task = "Restores images" if model.scale == 1 else f"Enlarges images by {model.scale}"
    summary = f"{task} with a DeepCAM. It takes {spec.words}."
    files = {"weights.onnx": serialized(model, channels, takes_stacks=is_stack)}
    inputs = _example(spec, channels or model.bands or model.architecture.channels)
    outputs = _restored(model, inputs)
    files["test_input.npy"] = _as_tensor(inputs, spec.inputs, is_stack)
    files["test_output.npy"] = _as_tensor(outputs, spec.outputs, is_stack)
    weights, test_input, test_output = (
        {"source": name, "sha256": hashlib.sha256(data).hexdigest()} for name, data in files.items()
    )
    before, after = _tensors(spec, inputs.shape[3], outputs.shape[3])
    description = {
        "type": "model",
        "format_version": _FORMAT_VERSION,
        **credited,
        "description": summary,
        "documentation": "README.md",
        "inputs": [before | {"test_tensor": test_input}],
        "outputs": [after | {"test_tensor": test_output}],
        "weights": {"onnx": weights | {"opset_version": OPSET}},
    }
    as_yaml = json.dumps(description, indent=1, ensure_ascii=False)  # which JSON is
    as_yaml = re.sub(_NOT_IN_YAML, lambda found: f"\\u{ord(found[0]):04x}", as_yaml)
    readme = _README.format(
        summary=summary, count=model.parameter_count, version=deepcam_jax.__version__
    )
    return _zipped(files | {"rdf.yaml": as_yaml.encode(), "README.md": readme.encode()})
