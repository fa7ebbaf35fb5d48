"""Describe a model, and draw its atoms, thresholds, feature maps and convergence.

usage: deepcam inspect --model M [--out DIR] [--image FILE]
"""

from pathlib import Path
from typing import Any

from absl import flags

from deepcam_jax._files import check_distinct, check_new
from deepcam_jax.commands import _cache, _common
from deepcam_jax.errors import printable

FLAGS = flags.FlagValues()
_common.define_model(FLAGS)
flags.DEFINE_integer("scale", None, "The factor, for the default model.", flag_values=FLAGS)
flags.DEFINE_string("out", None, "A folder to draw the pictures in.", FLAGS)
flags.DEFINE_string("image", None, "The picture to probe with. By default, a portrait.", FLAGS)
flags.DEFINE_bool("overwrite", False, "Replace earlier pictures in that folder.", FLAGS)


def _data_lines(model: Any) -> list[str]:
    from deepcam_jax.images.ranges import as_text

    sizes, levels, lines = model.architecture, model.levels, []
    if sizes.input_width > 1 or sizes.output_channels > 1:
        lines += [f"channels: {sizes.channels} in, {sizes.output_channels} out; fold {sizes.fold}"]
    if levels.input_type:
        input_type, output_type = levels.input_type, levels.output_type or levels.input_type
        lines += [f"inputs: {input_type}, {as_text(levels.inputs.stored_as(input_type))}"]
        lines += [f"outputs: {output_type}, {as_text(levels.outputs.stored_as(output_type))}"]
    if sizes.one_sided:
        lines += ["thresholds: one-sided, at zero (ReLU); the output is a residual"]
    if sizes.pooling:
        lines += [f"pooling: {','.join(map(str, sizes.pooling))}"]
    if model.context:
        lines += [f"context: {model.context} slices or frames on each side"]
    lines += [f"preprocessing: {', '.join(type(step).__name__ for step in model.steps) or 'none'}"]
    return [*lines, "matched to the noise of each picture"] if model.measures_noise else lines


def _summary(model: Any, features: list[Any]) -> str:
    from deepcam_jax.recipes.functions import describe_changes

    sizes = model.architecture
    field = sizes.receptive_field * sizes.fold
    lines = [
        f"x{model.scale}, {model.parameter_count:,} parameters, receptive field {field}x{field}",
        *_data_lines(model),
        f"{'layer':10}{'filter':>10}{'IPAD':>6}{'CAD':>6}{'active IPAD':>13}{'active CAD':>12}",
    ]
    for layer, (maps, ipad) in enumerate(zip(features, sizes.ipad_atoms, strict=True)):
        shape, cad = "x".join(map(str, sizes.atom_shape(layer)[1:])), sizes.cad_atoms(layer)
        parts = maps[..., :ipad], maps[..., ipad:]
        shares = [f"{(part != 0).mean():.1%}" if part.size else "-" for part in parts]
        lines.append(f"{layer + 1:<10}{shape:>10}{ipad:6}{cad:6}{shares[0]:>13}{shares[1]:>12}")
    lines.append(f"{'synthesis':10}{'x'.join(map(str, sizes.synthesis_shape[1:])):>10}")
    for run in model.provenance:
        lines.append(f"made by: {printable(run.get('command'))}")
        if changes := describe_changes(run):
            lines.append(f"    with, from Python: {printable(changes)}")
    return "\n".join(lines)


def run(arguments: list[str]) -> None:
    _cache.cache_compilations()
    from deepcam_jax.inference import feature_maps
    from deepcam_jax.model.shipped import load, shipped_names
    from deepcam_jax.plots import inspection, style
    from deepcam_jax.runs.run_folder import read_history

    model = load(FLAGS.model, FLAGS.scale)
    probe = inspection.probe_image(model, FLAGS.image)
    maps = feature_maps.features(model, probe)
    print(_summary(model, maps))
    if not FLAGS.out:
        return
    figures = {
        "atoms": inspection.atoms_figure(model),
        "features": inspection.features_figure(model, probe, maps),
    }
    if not model.architecture.one_sided:
        figures["thresholds"] = inspection.thresholds_figure(model)
    is_run = FLAGS.model not in (None, *shipped_names()) and Path(FLAGS.model).is_dir()
    if history := is_run and read_history(Path(FLAGS.model)):
        figures["convergence"] = inspection.convergence_figure(history)
    paths = [Path(FLAGS.out, f"{name}.png") for name in figures]
    for path in paths:
        if FLAGS.image:
            check_distinct(path, Path(FLAGS.image), "--out")
        check_new(path, FLAGS.overwrite)
    for path, figure in zip(paths, figures.values(), strict=True):
        style.save_figure(figure, path, FLAGS.overwrite)
        print(path)
