import ast
import os
import re
import shutil
import subprocess
import sys

import pytest
from support import ROOT, TINY_FLAGS, finish, start

import deepcam_jax

TIERS = [
    {"errors", "_files", "_parallel", "_members"},
    {"analysis", "images"},
    {"model", "formats", "upgrade"},
    {"inverse"},
    {"recipes", "inference"},
    {"data", "deconvolution"},
    {"descent"},
    {"layerwise"},
    {"runs", "baselines", "evaluation", "plots", "export"},
    {"jobs", "commands", "__main__", "__init__"},
]
TIER = {name: index for index, names in enumerate(TIERS) for name in names}


def test_imports_point_one_way():
    package = ROOT / "deepcam_jax"
    for path in package.rglob("*.py"):
        own = path.relative_to(package).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("deepcam_jax"):
                for other in node.module.split(".")[1:2] or [one.name for one in node.names]:
                    assert TIER.get(other, TIER["__init__"]) <= TIER[own], f"{path} imports {other}"
                    assert {own, other} != {"analysis", "images"}


def test_help_and_images_need_no_jax_and_importing_changes_no_setting():
    script = """
import sys
import deepcam_jax.data.datasets, deepcam_jax.formats.writing
from deepcam_jax.commands import COMMANDS, main
assert [main([name, "--help"]) for name in COMMANDS] == [0] * len(COMMANDS) and main([]) == 0
assert "jax" not in sys.modules
import jax, optax
before = dict(jax.config.values)
from deepcam_jax import *
assert before == jax.config.values
"""
    outcome = finish(start(sys.executable, "-c", script))
    assert outcome.status == 0, outcome.err


@pytest.mark.skipif(sys.platform == "win32", reason="pip makes no script there, but an .exe")
def test_the_wheel_trains_and_upscales_outside_the_checkout(tmp_path, photo_folder):
    shutil.copytree(ROOT / "deepcam_jax", tmp_path / "source" / "deepcam_jax")
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path / "source")
    install = [
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--no-index",
        "--target",
        "site",
        "./source",
    ]
    subprocess.run([sys.executable, "-m", *install], cwd=tmp_path, check=True, capture_output=True)
    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}}
    program = [sys.executable, tmp_path / "site/bin/deepcam"]
    where = finish(
        start(sys.executable, "-c", "import deepcam_jax as d; print(d.__file__)", **outside)
    )
    assert where.out.startswith(str(tmp_path))
    for words in (
        ["train", "--images", photo_folder, "--out", "run", *TINY_FLAGS],
        ["upscale", photo_folder / "1.png", "big.png"],
        ["models"],
    ):
        outcome = finish(start(*program, *words, **outside))
        assert outcome.status == 0, outcome.err


@pytest.mark.parametrize("kind", [deepcam_jax.Recipe, deepcam_jax.FinetuneRecipe])
def test_every_recipe_key_is_documented(kind):
    documented = set(re.findall(r"`(\w+)`", (ROOT / "docs/recipes.md").read_text()))
    assert not kind().to_dict().keys() - documented
