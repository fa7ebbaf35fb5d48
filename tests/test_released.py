"""What the last release offered keeps working. `released.json` was read off that release."""

import functools
import importlib
import inspect
import json

import pytest
from support import ROOT

import deepcam_jax
from deepcam_jax import analysis, baselines

RELEASED = json.loads((ROOT / "tests/released.json").read_text())


def spelling(parameter):
    marks = {"KEYWORD_ONLY": "keyword ", "VAR_KEYWORD": "**", "VAR_POSITIONAL": "*"}
    default = getattr(parameter.default, "__name__", repr(parameter.default))
    suffix = "" if parameter.default is parameter.empty else f"={default}"
    return marks.get(parameter.kind.name, "") + parameter.name + suffix


def test_each_name_keeps_its_arguments_their_order_and_their_defaults():
    for name, old in RELEASED["names"].items():
        thing = functools.reduce(getattr, name.split("."), deepcam_jax)
        if old is not None and name != "Model":  # whose constructor the docs do not show
            new = list(map(spelling, inspect.signature(thing).parameters.values()))
            # An argument that was required may have gained a default.
            new = [x.partition("=")[0] if x.partition("=")[0] in old else x for x in new]
            positional = [one for one in old if not one.startswith(("keyword ", "*"))]
            assert new[: len(positional)] == positional, name
            assert set(old) <= set(new), name
            assert all("=" in one for one in set(new) - set(old)), name


def test_each_status_keeps_its_number():
    names = ["RUNNING", "CONVERGED", "MAX_ITERATIONS", "LINE_SEARCH_FAILED", "NOT_FINITE"]
    assert [analysis.Status[name] for name in names] == [0, 1, 2, 3, 4]


def test_each_command_keeps_its_flags():
    for command, flags in RELEASED["flags"].items():
        assert set(flags) <= set(importlib.import_module(f"deepcam_jax.commands.{command}").FLAGS)


@pytest.mark.parametrize("kind", ["preset", "finetune_preset"])
def test_each_preset_keeps_its_keys_and_their_values(kind):
    for name, changes in RELEASED["presets"][kind].items():
        if name in ("microscope", "pairs", "noisy"):  # the changelog says how these differ
            continue
        now = getattr(deepcam_jax, kind)(name).to_dict()
        assert (RELEASED["keys"][kind] | changes).items() <= now.items(), name


def test_each_preset_keeps_its_ipad():
    for name, counts in RELEASED["ipad_atoms"].items():
        assert list(deepcam_jax.preset(name).architecture.ipad_atoms) == counts, name


def test_each_model_keeps_its_name():
    for name, scale in RELEASED["models"]["shipped"].items():
        assert deepcam_jax.load(name).scale == scale
    assert set(RELEASED["models"]["baselines"]) <= set(baselines.NAMES)
