"""Turns what an earlier release stored into today's form. No other code asks for a version."""

from typing import Any

from deepcam_jax.errors import InputError
from deepcam_jax.model.architecture import Architecture
from deepcam_jax.model.preprocessing import channel_steps

FORMAT_VERSION = 4
# Older folders hold only a fingerprint of their start. These were those of shipped models.
_REPLACED_WEIGHTS = {
    "839ba04a7d17cdf6": "best-x2",
    "aabd20da6c7efdae": "best-x2",
    "5b2e14664b3f8c13": "best-x3",
    "e0127a1aec77625c": "best-x4",
}
_NO_RANGE = {"black": [0], "white": [1]}


def _steps(sizes: dict[str, Any], levels: dict[str, Any]) -> list[dict[str, Any]]:
    """The preprocessing that a model of format 1 or 2 implied."""
    channels = sizes.get("channels", 1), sizes.get("output_channels", 1)
    steps = [
        {"step": type(x).__name__, **vars(x)} for x in channel_steps(sizes["scale"], *channels)
    ]
    if any(value and value != _NO_RANGE for key, value in levels.items() if key != "noise"):
        steps.insert(0, {"step": "Normalization", **levels})
    if levels.get("noise"):
        steps.append({"step": "NoiseScaling", "deviation": levels["noise"]})
    return steps


def _ipad_by_rows(recipe: dict[str, Any]) -> list[int]:
    """The paper's count of IPAD atoms, which format 1 used."""
    widths, filters = tuple(recipe["widths"]), tuple(recipe["filter_sizes"])
    filters *= len(widths) // len(filters)
    bare = Architecture(
        recipe["scale"], widths, filters, recipe["synthesis_size"], (0,) * len(widths)
    )
    counts = (
        bare.least_ipad_atoms(i) + recipe.get("spare_ipad_atoms", 0) for i in range(bare.depth)
    )
    return recipe.get("ipad_atoms") or list(map(min, counts, widths))


def _folder(config: dict[str, Any], version: int) -> dict[str, Any]:
    """A `config.json` or a `sweep.json`. The keys that this adds are in docs/formats.md."""
    recipe, kind, implied = config["recipe"], config.get("kind", "train"), dict[str, Any]()
    if version < 3:
        implied["split_stacks"] = True
    if version < 2:
        implied["normalize"] = False
    former = {"ipad_atoms": _ipad_by_rows(recipe)} if version < 2 and kind == "train" else {}
    if "members" not in config:  # whose sizes may differ from those of the sweep's own recipe
        implied |= former
    start = _REPLACED_WEIGHTS.get(config.get("inputs", {}).get("weights", "")[:16])
    if recipe.get("measure_noise"):  # the presets of this family, and its model, are now others
        implied, start = recipe | implied, "microscope"
    added = {"kind": kind, "recipe": recipe | implied, "implied": implied, "start": start}
    added |= {"former": former, "is_default": kind == "finetune", "splits_apart": version < 2}
    return config | added


def upgrade(stored: Any) -> dict[str, Any]:
    """The header of a model or a checkpoint, or a folder's JSON, as this release would write it."""
    version = stored.get("format") if isinstance(stored, dict) else None
    if type(version) is not int or version < 1:
        raise InputError("its header is damaged")
    if version > FORMAT_VERSION:
        cause = f"it is in format {version}, newer than format {FORMAT_VERSION}"
        raise InputError(f"{cause}; upgrade deepcam_jax")
    try:
        if version < 3 and "architecture" in stored:
            stored = stored | {"steps": _steps(stored["architecture"], stored.get("levels", {}))}
        if version < 4 and "recipe" in stored:
            stored = _folder(stored, version)
    except (LookupError, TypeError, AttributeError):
        raise InputError("its header is damaged") from None
    return stored | {"format": FORMAT_VERSION}
