import codecs
import json

import pytest
from support import ROOT, TINY, assert_same_weights

import deepcam_jax
from deepcam_jax import Recipe, finetune_preset, load, preset

JSON = '{"widths": [9, 32],\n "cad_mu": 3e1, "flips": false}\n'
TOML = "widths = [9, 32]  # größer\ncad_mu = 30\nflips = false\n"
FORMAT_1 = ROOT / "tests/formats/1"


class ReachedError(Exception):
    pass


@pytest.fixture
def recipe_of(deepcam, tmp_path, monkeypatch):
    """The recipe that a command hands to the library, or else its outcome."""

    def catch(*arguments, **options):
        raise ReachedError(next(one for one in arguments if hasattr(one, "to_dict")))

    for name in ("learn", "finetune", "sweep"):
        monkeypatch.setitem(vars(deepcam_jax), name, catch)

    def run(content, *words, command="train"):
        path = content
        if isinstance(content, str | bytes):
            path = tmp_path / "recipe.txt"
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        try:
            return deepcam(command, "--images=x", "--out=y", "--recipe", path, *words)
        except ReachedError as reached:
            return reached.args[0]

    return run


@pytest.mark.parametrize(
    "content",
    [
        JSON,
        TOML,
        codecs.BOM_UTF8 + JSON.encode(),
        codecs.BOM_UTF8 + TOML.replace("\n", "\r\n").encode(),
        JSON.encode("utf-16"),
        TOML.encode("utf-16"),
        TOML.encode("cp1252"),
        f"[recipe]\n{TOML}",
        f'{{"recipe": {JSON}}}',
        '// mine\n{"widths": "9,32", /* was 10 */ "cad_mu": "30", "flips": "no",}',
    ],
)
def test_a_few_keys_are_read_however_they_were_saved(recipe_of, content):
    assert recipe_of(content) == Recipe(widths=(9, 32), cad_mu=30, flips=False)


def test_the_file_changes_the_preset_and_flags_change_the_file(recipe_of):
    expected = preset("quick", cad_mu=3, seed=2)
    assert recipe_of("cad_mu = 3\nseed = 1", "--preset=quick", "--seed=2") == expected
    assert recipe_of('preset = "quick"\ncad_mu = 5', "--set", "cad_mu=3", "seed=2") == expected
    assert recipe_of("steps = 9", "--model=best-x2", command="sweep") == finetune_preset(steps=9)


def test_a_runs_config_gives_its_model_again(tiny_run, photo_folder, tmp_path, deepcam):
    words = ["--images", photo_folder, "--out", tmp_path, "--recipe", tiny_run / "config.json"]
    assert deepcam("train", *words).status == 0
    assert_same_weights(load(tmp_path), load(tiny_run))


def test_folders_of_each_kind_are_recipes(recipe_of, tiny_run, capfd):
    assert recipe_of(tiny_run, "--seed=4") == TINY.replace(seed=4)
    for name, stored, command in [
        ("killed-finetune", "config.json", "finetune"),
        ("killed-finetune", "config.json", "sweep"),
        ("killed-sweep", "sweep.json", "train"),
    ]:
        keys = json.loads((FORMAT_1 / name / stored).read_text())["recipe"]
        assert keys.items() <= recipe_of(FORMAT_1 / name, command=command).to_dict().items()
    assert "set ipad_atoms=3" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("content", "cure"),
    [
        ("", "no keys"),
        ("cad_kapa = 1", "cad_kappa"),
        ("cad_mu = nan", "finite"),
        ("flips = False", "line 1"),
        ("cad_mu: 3", "line 1"),
        ('{"seed": 1,\n "cad_mu" 3}', "line 2"),
        ('{"seed": 1, "seed": 2}', "twice"),
        ('{"seed": null}', "whole number"),
        ("seed = 1\n[recipe]\nseed = 2", "twice"),
        ("[cad]\nmu = 1", "is a table"),
        ("[1, 2]", "not a JSON object"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\r", "not text"),
        ('{"format": 9, "recipe": {"seed": 1}}', "upgrade"),
        ('{"format": 2, "seed": 3, "recipe": {"seed": 1}}', "seeds differ"),
        ('{"format": 2, "recipe": {"seed": 1}, "terms": {"sparsity": "l1"}}', "sparsity=l1"),
        (FORMAT_1 / "killed-finetune", "deepcam finetune"),
        (ROOT / "absent.toml", "absent.toml"),
    ],
)
def test_a_bad_file_gets_one_line(recipe_of, content, cure):
    recipe_of(content).assert_refused(cure)


def test_nothing_that_is_asked_for_is_silently_ignored(recipe_of, tiny_run):
    recipe_of(tiny_run, "--preset=quick").assert_refused("--preset")
    recipe_of('preset = "greedy"', "--preset=quick").assert_refused("greedy")
    recipe_of("widths = [4]", command="finetune").assert_refused("the model fixes widths")
    recipe_of("scale = 3", "--model=best-x2", command="finetune").assert_refused("x2 model")
