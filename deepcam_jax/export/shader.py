"""A model of luma as a user shader for mpv and libplacebo.

A texture holds four channels as half floats. The picture is mirrored once, and each layer's
textures are smaller than the last one's, as in `apply`, so the edges come out right too.
"""

import logging
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from deepcam_jax.errors import InputError
from deepcam_jax.images.ranges import UNIT, as_text
from deepcam_jax.model.architecture import Architecture, margins
from deepcam_jax.model.measured.steps import NoiseMaps, NoiseScaling
from deepcam_jax.model.parameters import Model, check_model

_LOG = logging.getLogger(__name__)
_MOST_BOUND = 15  # players bind 16 textures to a pass, and one may be a sum so far
_GRAY = 0.5


class _Pass(NamedTuple):
    """`size` is in reverse Polish notation, with {} for the axis. `saves` nothing to set luma."""

    purpose: str
    binds: Sequence[str]
    saves: str | None
    size: str
    body: Sequence[str]


def _literal(values: np.ndarray | float) -> str:
    """A float, a vec4, or a mat4 from its columns."""
    numbers = ", ".join(str(x) for x in np.ravel(values).astype(np.float32))
    return {1: numbers, 4: f"vec4({numbers})", 16: f"mat4({numbers})"}[np.size(values)]


def _in_fours(values: np.ndarray, *axes: int) -> np.ndarray:
    padding = [(0, -side % 4 * (axis in axes)) for axis, side in enumerate(values.shape)]
    return np.pad(values, padding)


def _textures(prefix: str, channels: int) -> list[str]:
    return [f"DEEPCAM_{prefix}{index}" for index in range(-(-channels // 4))]


def _position(texture: str, size: str = "") -> str:
    """The output's pixel, if it has that texture's size with `size` appended."""
    return f"ivec2 at = ivec2({texture}_pos * ({texture}_size{size}));"


def _fetched(texture: str, where: str) -> str:
    return f"texelFetch({texture}_raw, {where}, 0)"


def _input_passes(model: Model, targets: Sequence[str]) -> Iterator[_Pass]:
    """Luma less mid-gray, mirrored and folded."""
    sizes, ends = model.architecture, model.levels.inputs
    fold, (before, after) = sizes.fold, margins(sizes.receptive_field)
    black, gain = _literal(ends.black[0]), _literal(1 / (ends.white[0] - ends.black[0]))
    # A player's own texture may be turned or padded, which only its macros know.
    copy = f"return vec4((HOOKED_texOff(0).x - ({black})) * {gain} - {_GRAY});"
    yield _Pass("copy", ["HOOKED"], "DEEPCAM_LUMA", "LUMA.{}", [copy])
    # Players round a fractional size differently, so this one is made first, and then asked.
    size = f"LUMA.{{}} {fold - 1} + {fold} / {before + after} +"
    yield _Pass("size", ["HOOKED"], "DEEPCAM_GRID", size, ["return vec4(0.0);"])
    mirrored = _fetched("DEEPCAM_LUMA", "min(source, period - 1 - source)")
    offsets = [f"ivec2({x}, {y})" for y, x in np.ndindex(fold, fold)]
    for index, target in enumerate(targets):
        body = [
            _position("DEEPCAM_GRID"),
            "ivec2 period = 2 * ivec2(DEEPCAM_LUMA_size), source;",
            "vec4 values = vec4(0.0);",
        ]
        for channel, offset in zip("xyzw", offsets[4 * index :], strict=False):
            body += [
                f"source = ({fold} * at + {offset} + {fold * before} * (period - 1)) % period;",
                f"values.{channel} = {mirrored}.x;",
            ]
        binds = ["DEEPCAM_GRID", "DEEPCAM_LUMA"]
        yield _Pass("mirror", binds, target, "DEEPCAM_GRID.{}", [*body, "return values;"])


def _products(sources: Sequence[str], weights: np.ndarray) -> Iterator[str]:
    """A line for each tap of `weights`: [4 outputs, rows, columns, 4 inputs for each source]."""
    for index, y, x in np.ndindex(len(sources), *weights.shape[1:3]):
        if (matrix := weights[:, y, x, 4 * index : 4 * index + 4]).any():
            fetched = _fetched(sources[index], f"at + ivec2({x}, {y})")
            yield f"sum += {_literal(matrix.T)} * {fetched};"


def _layer_passes(
    purpose: str,
    sources: Sequence[str],
    targets: Sequence[str],
    atoms: np.ndarray,
    thresholds: np.ndarray,
    grays: tuple[np.ndarray, np.ndarray],
) -> Iterator[_Pass]:
    """`grays` are the responses to mid-gray, before and after the thresholds."""
    atoms, lost = _in_fours(atoms, 0, 3), atoms.shape[1] - 1
    limits, before, after = (_in_fours(x, 0).reshape(-1, 4) for x in (thresholds, *grays))
    for index, target in enumerate(targets):
        for first in range(0, len(sources), _MOST_BOUND):
            some = sources[first : first + _MOST_BOUND]
            body = [
                _position(some[0], f" - {lost}.0"),
                f"vec4 sum = {_fetched(target, 'at') if first else 'vec4(0.0)'};",
                *_products(some, atoms[4 * index : 4 * index + 4, ..., 4 * first :]),
            ]
            if some[-1] == sources[-1]:
                body += [
                    f"sum += {_literal(before[index])};",
                    f"vec4 limit = {_literal(limits[index])};",
                    f"sum -= clamp(sum, -limit, limit) + {_literal(after[index])};",
                ]
            binds, size = [*some, *[target] * bool(first)], f"{some[0]}.{{}} {lost} -"
            yield _Pass(purpose, binds, target, size, [*body, "return sum;"])


def _output_pass(model: Model, sources: Sequence[str], grays: np.ndarray) -> _Pass:
    block, ends = model.architecture.block, model.levels.outputs
    black, gain = _literal(ends.black[0]), _literal(ends.white[0] - ends.black[0])
    body = [
        _position("DEEPCAM_LUMA", f" * {model.scale}.0"),
        f"int phase = at.y % {block} * {block} + at.x % {block};",
        "vec4 values = vec4(0.0);",
    ]
    for index, gray in enumerate(_in_fours(grays, 0).reshape(-1, 4)):
        fetched = _fetched(sources[index], f"at / {block}")
        body.append(f"if (phase / 4 == {index}) values = {fetched} + {_literal(gray)};")
    body.append(f"return vec4(values[phase % 4] * {gain} + ({black}), 0, 0, 1);")
    return _Pass("shuffle", ["DEEPCAM_LUMA", *sources], None, f"LUMA.{{}} {model.scale} *", body)


def _passes(model: Model) -> Iterator[_Pass]:
    """Each channel is stored less its response to mid-gray, since small values lose less."""
    parameters, width = model.parameters, model.architecture.input_width
    sources, grays = _textures("B", width), np.full(width, _GRAY)
    yield from _input_passes(model, sources)
    layers = [*parameters.layers, (parameters.synthesis, np.zeros(len(parameters.synthesis)))]
    for index, layer in enumerate(layers):
        atoms, thresholds = (np.asarray(array, np.float64) for array in layer)
        responses = atoms.sum(axis=(1, 2)) @ grays
        grays = responses - responses.clip(-thresholds, thresholds)
        targets = _textures("AB"[index % 2], len(atoms))
        purpose = f"layer {index + 1}" if index < len(parameters.layers) else "synthesis"
        yield from _layer_passes(purpose, sources, targets, atoms, thresholds, (responses, grays))
        sources = targets
    yield _output_pass(model, sources, grays)


def _as_block(stage: _Pass, sizes: Architecture) -> str:
    header = [
        "HOOK LUMA",
        f"DESC DeepCAM x{sizes.scale}: {stage.purpose}",
        *(f"BIND {name}" for name in stage.binds),
        *([f"SAVE {stage.saves}", "COMPONENTS 4"] if stage.saves else ["COMPONENTS 1"]),
        f"WIDTH {stage.size.format('w')}",
        f"HEIGHT {stage.size.format('h')}",
        *["WHEN OUTPUT.w LUMA.w > OUTPUT.h LUMA.h > +"] * (sizes.scale > 1),
    ]
    lines = [
        *(f"//!{x}" for x in header),
        "vec4 hook()",
        "{",
        *(f"    {x}" for x in stage.body),
        "}",
    ]
    return "\n".join(lines) + "\n"


def _obstacle(model: Model) -> str | None:
    """Why the model cannot be a shader, if it cannot."""
    sizes = model.architecture
    if sizes.most_channels > 1:
        cure = "use a model from gray to gray, such as best-x2 or photo-x2"
        return f"it has {sizes.most_channels} channels, and a shader hooks luma alone; {cure}"
    if sizes.one_sided:
        return "its thresholds are one-sided, and a shader has none of its steps; export it as ONNX"
    if model.context:
        return "it has context, and a shader sees one frame at a time; export it as ONNX"
    if sizes.pooling:
        return "it has pooling, and a shader's layers all work at one scale; export it as ONNX"
    if model.step(NoiseScaling) or model.step(NoiseMaps):
        cure = "for a shader, train with --preset noise25"
        return f"it measures the noise of the whole picture; {cure}"
    if sizes.block**2 > 4 * _MOST_BOUND:
        return f"its scale times its fold is {sizes.block}, and 7 is the most"
    for ends in model.levels.inputs, model.levels.outputs:
        if not (ends.black[0] >= -0.5 and ends.white[0] <= 1.5):
            cure = "learn from pictures in that range, or export it as ONNX"
            values = as_text(ends.stored_as(float))
            return f"it has values from {values}, and video has 0 to 1; {cure}"
    return None


def to_shader(model: Model) -> str:
    """An enlarger's shader runs only if the picture is shown larger than it is."""
    check_model(model)
    if reason := _obstacle(model):
        raise InputError(f"this model cannot be a shader: {reason}")
    if (ends := model.levels.inputs) != UNIT:
        values = f"values of {as_text(ends.stored_as(float))}, where white is 1"
        _LOG.warning("the model learned from %s; it suits only video like that", values)
    title = f"// DeepCAM x{model.scale}, {model.parameter_count:,} parameters\n"
    return "\n".join([title, *(_as_block(stage, model.architecture) for stage in _passes(model))])
