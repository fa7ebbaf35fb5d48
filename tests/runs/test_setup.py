"""One place resolves the recipe, so every way to ask for a run agrees on it."""

import json

import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from support import counts

import deepcam_jax
from deepcam_jax.commands import main

KEYS = {"widths": [8, 8], "context": 2, "steps": 3, "seed": 4, "fold": 1, "learning_rate": 0.5}


class BegunError(Exception):
    pass


@given(
    keys=st.sets(st.sampled_from(sorted(KEYS)), min_size=1, max_size=2),
    planes=st.sampled_from([1, 6]),
)
@settings(max_examples=5)
def test_a_sweep_and_a_lone_run_resolve_the_same_recipe(
    keys, planes, tmp_path_factory, monkeypatch
):
    def stop(*arguments, **options):
        raise BegunError

    for module in ("training", "sweeping"):
        monkeypatch.setattr(f"deepcam_jax.runs.{module}.run_batch", stop)
    folder, noisy = tmp_path_factory.mktemp("runs"), counts((planes, 96, 96))
    clean = deepcam_jax.restore(noisy, axes="ZYX")
    for name, stack in (("clean.tif", clean), ("noisy.tif", noisy)):
        tifffile.imwrite(folder / name, stack, metadata={"axes": "ZYX"})
    images, inputs = folder / "clean.tif", folder / "noisy.tif"
    keys = {key: KEYS[key] for key in keys if key != "context" or planes > 1} or {"seed": 1}
    flags = ["--images", str(images), "--inputs", str(inputs), "--out"]
    texts = [f"{key}={json.dumps(value)}" for key, value in keys.items()]
    grid = {key: [value] for key, value in keys.items()}
    for start in (
        lambda: main(["train", *flags, str(folder / "a"), *(f"--set={x}" for x in texts)]),
        lambda: main(["sweep", *flags, str(folder / "b"), *(f"--grid={x}" for x in texts)]),
        lambda: deepcam_jax.sweep(images, inputs=inputs, out=folder / "c", grid=grid),
    ):
        with pytest.raises(BegunError):
            start()
    lone, *swept = (
        json.loads(x.read_text())["recipe"] for x in sorted(folder.rglob("config.json"))
    )
    assert swept == [lone, lone]
