"""Flags and set-up that several subcommands share."""

from collections.abc import Collection
from typing import Any

from absl import flags

from deepcam_jax.commands._cache import cache_compilations
from deepcam_jax.errors import InputError


def define_model(values: flags.FlagValues, default: str = "best-x2") -> None:
    meaning = f"A shipped name, a model file, a run folder, or bicubic. By default, {default}."
    flags.DEFINE_string("model", None, meaning, values)


def define_axes(values: flags.FlagValues) -> None:
    meaning = "A letter for each axis, such as ZCYX, for files that do not say or say wrongly."
    flags.DEFINE_string("axes", None, meaning, values)


def define_learning(values: flags.FlagValues, preset: str) -> None:
    flags.DEFINE_string("images", None, "A folder of images, or a data set such as T91.", values)
    flags.DEFINE_string(
        "inputs", None, "Each image's degraded partner; or alone, noisy data.", values
    )
    define_axes(values)
    flags.DEFINE_string("out", None, "The folder to write. Unfinished work there resumes.", values)
    flags.DEFINE_string("preset", preset, "The recipe to start from; see docs/recipes.md.", values)
    meaning = "A run's config.json, or a few recipe keys in JSON or TOML."
    flags.DEFINE_string("recipe", None, meaning, values)
    meaning = "The factor to learn, if not the preset's."
    flags.DEFINE_integer("scale", None, meaning, flag_values=values)
    flags.DEFINE_integer("seed", None, "The seed of the random start.", flag_values=values)
    flags.DEFINE_multi_string("set", [], "key=value, to change a key of the recipe.", values)


def required(values: flags.FlagValues, name: str) -> str:
    if not values[name].value:
        raise InputError(f"--{name} is required: {values[name].help}")
    return str(values[name].value)


def key_values(flag: str, items: list[str]) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for item in items:
        key, equals, value = (part.strip() for part in item.partition("="))
        if not (key and equals):
            raise InputError(f"--{flag} takes key=value, not {item!r}")
        if key in pairs:
            raise InputError(f"--{flag} names {key} twice; give it once")
        pairs[key] = value
    return pairs


def what_to_learn(
    values: flags.FlagValues, command: str, arguments: list[str], swept: Collection[str] = ()
) -> tuple[Any, ...]:
    """The recipe, the model and the corpus. One --set may be followed by several key=value."""
    for name in ("out",) if values.inputs and command == "train" else ("images", "out"):
        required(values, name)
    if arguments and not values.set:
        raise InputError(f"unexpected argument {arguments[0]!r}; recipe keys follow --set")
    shortcuts = [f"{key}={values[key].value}" for key in ("scale", "seed") if values[key].present]
    changes = key_values("set", [*shortcuts, *values.set, *arguments])
    cache_compilations()
    from deepcam_jax.commands._recipe import chosen_recipe

    return chosen_recipe(values, command, changes, swept)


def numbers(values: flags.FlagValues, name: str) -> list[float] | None:
    try:
        return [float(text) for text in values[name].value or ()] or None
    except ValueError:
        cause = f"--{name} takes numbers with commas between"
        raise InputError(f"{cause}: {values[name].help}") from None


def report_run(model: Any, folder: str) -> None:
    from deepcam_jax.evaluation.risk import describe_risk
    from deepcam_jax.images.ranges import as_text

    run = model.provenance[-1]
    line = f"{folder}: x{model.scale}, {model.parameter_count:,} parameters, "
    if "verdict" in run:
        print(line + describe_risk(run["verdict"]))
        return
    line += f"{run['held_out_psnr']:.2f} dB on held-out images"
    if run.get("untouched_psnr") is not None:
        rival = "bicubic" if model.scale > 1 else "doing nothing"
        line += f", against {run['untouched_psnr']:.2f} dB for {rival}"
    print(line + (f"; range {as_text(run['range'])}" if "range" in run else ""))
