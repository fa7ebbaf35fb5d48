"""What the last release's manual shows keeps working. The manual is read from git's history."""

import functools
import importlib
import inspect
import re
import shlex
import subprocess

import pytest
from support import ROOT

import deepcam_jax
from deepcam_jax import analysis, baselines
from deepcam_jax.commands import COMMANDS
from deepcam_jax.model.shipped import shipped_names
from deepcam_jax.recipes import presets

RELEASE = "426f7f7"


def git(*words):
    done = subprocess.run(["git", *words], cwd=ROOT, capture_output=True, check=False)
    if done.returncode:
        pytest.skip("the release is not in this checkout's history")
    return done.stdout.decode()


@functools.cache
def released(pattern):
    names = git("ls-tree", "-r", "--name-only", RELEASE).split()
    return "".join(git("show", f"{RELEASE}:{x}") for x in names if re.fullmatch(pattern, x))


def test_each_command_line_has_its_flags_its_preset_and_its_keys():
    lines = re.findall(r"^deepcam (\w+)(.*)", released(r"(README|docs/.*)\.md"), re.MULTILINE)
    assert len(lines) > 20
    for command, rest in lines:
        flags = importlib.import_module(f"deepcam_jax.commands.{command}").FLAGS
        flags.unparse_flags()
        flags([command, *shlex.split(rest, comments=True)])
        if "preset" in flags and flags["preset"].present:
            presets.any_preset(flags.preset).checked(dict(key.split("=") for key in flags.set))


def test_each_flag_key_preset_and_model_in_a_table_is_still_there():
    def first_cells(page):
        cells = re.findall(r"^\| (`.*?) \|", released(f"docs/{page}.md"), re.MULTILINE)
        return set(re.findall(r"`-*([a-z][\w+-]+)", " ".join(cells)))

    commands = map("deepcam_jax.commands.{}".format, COMMANDS)
    known = {flag for module in map(importlib.import_module, commands) for flag in module.FLAGS}
    known |= {*presets.PRESETS, *presets.FINETUNE_PRESETS, *COMMANDS}
    known |= {*vars(deepcam_jax.Recipe()), *vars(deepcam_jax.FinetuneRecipe())}
    known |= {*shipped_names(), "bicubic", "lanczos"}
    shown = first_cells("recipes") | first_cells("commands") | first_cells("models")
    assert len(shown) > 100
    assert not shown - known


def test_each_function_keeps_its_arguments_and_their_order():
    rows = " ".join(re.findall(r"^\| (`.*?) \|", released("docs/python.md"), re.MULTILINE))
    calls = re.findall(r"`(\w+)\((.*?)\)`", rows)
    assert len(calls) > 10
    for name, arguments in calls:
        positional, _, keywords = (
            re.findall(r"(?<![=\"*\w])\w+", x) for x in arguments.partition("*, ")
        )
        now = list(inspect.signature(getattr(deepcam_jax, name)).parameters)
        assert now[: len(positional)] == positional, name
        assert set(keywords) <= set(now), name
    assert set(re.findall(r'^\| "(.*?)"', released("docs/python.md"), re.MULTILINE)) <= set(
        baselines.NAMES
    )


def test_each_status_keeps_its_number():
    names = ["RUNNING", "CONVERGED", "MAX_ITERATIONS", "LINE_SEARCH_FAILED", "NOT_FINITE"]
    assert [analysis.Status[name] for name in names] == [0, 1, 2, 3, 4]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["inpainting", "motion_blur", "own_loss", "own_solver", "signal_prior", "term_weight"]
)
def test_each_example_runs_to_its_result(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(released(f"docs/examples/{name}.py"), names := {"__name__": "__main__"})
    if name in ("motion_blur", "own_loss"):  # they draw their scores
        before, *after = names["scores"].values()
        assert min(after) > before
    else:
        assert re.search(r"\d", capsys.readouterr().out)


@pytest.mark.slow
def test_the_python_page_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for block in re.findall(r"```python\n(.*?)```", released("docs/python.md"), re.DOTALL):
        exec(block, {})
    assert deepcam_jax.load("mine.safetensors").scale == 3
    assert "0.7" in capsys.readouterr().out  # the difference filter
