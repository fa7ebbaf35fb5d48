import importlib
import json

import check_gradients
import jax
import numpy as np
import pytest
import tables
from absl import flags
from absl.testing import flagsaver
from PIL import Image
from support import ROOT

# Each binary, and something that it writes.
OUTPUTS = {
    "depth_table": "results/depth.json",
    "comparison": "results/comparison.json",
    "ablation": "results/ablation.json",
    "thresholds": "figures/feature_maps.png",
    "ppt3_crop": "figures/ppt3_crop.png",
    "loss_surfaces": "figures/loss_surfaces.png",
    "toeplitz_pictures": "figures/block_toeplitz.png",
    "sensitivity": "results/sensitivity.json",
    "sizes": "results/sizes.json",
    "costs": "results/costs.json",
    "shipped_models": "pretrained/scores.json",
    "default_models": "pretrained/kernels-x2.json",
    "real_inputs": "results/real_inputs.json",
    "restoration": "results/restoration.json",
    "demo": "demo.png",
}
BINARIES = {name: importlib.import_module(name) for name in OUTPUTS}


@pytest.fixture(scope="module")
def smoke_folder(tmp_path_factory):
    cache = tmp_path_factory.mktemp("experiments")
    with flagsaver.flagsaver():
        places = f"--cache={cache}", f"--picture={cache}/smoke/demo.png"
        flags.FLAGS(["test", "--smoke", "--scales=2", *places])
        yield cache / "smoke"


@pytest.mark.parametrize("name", OUTPUTS)
def test_smoke(smoke_folder, name):
    BINARIES[name].main()
    output = smoke_folder / OUTPUTS[name]
    if output.suffix == ".json":
        assert json.loads(output.read_text(), parse_constant=pytest.fail)
    else:
        assert np.asarray(Image.open(output)).std() > 10


def test_the_gradient_check_passes(smoke_folder, capsys):
    assert check_gradients.main([]) == 0
    assert capsys.readouterr().out.count("sparsity") == 8


def test_the_comparison_covers_every_published_figure():
    ours = json.loads((ROOT / "experiments/results/comparison.json").read_text())
    for system, figures in tables.published().items():
        if system in ours["depth_Set5"]:
            assert ours["depth_Set5"][system].keys() == figures["Set5"].keys()
            continue
        for name in ("Set5", "Set14"):
            assert {image for image in ours[name] if system in ours[name][image]} == figures[
                name
            ].keys() - {"mean"}


@pytest.mark.parametrize("path", tables.PAGES, ids=lambda path: path.name)
def test_the_docs_show_the_committed_results(path):
    assert tables.filled(path.read_text("utf-8")) == path.read_text("utf-8")


def test_the_count_of_operations_takes_every_turn_of_a_loop():
    def powers(matrix):
        @jax.jit
        def five(_, total):
            return jax.lax.fori_loop(0, 5, lambda _, product: product @ matrix, total)

        return jax.lax.fori_loop(0, 3, five, matrix)

    jaxpr = jax.make_jaxpr(powers)(np.eye(40, dtype="f"))
    assert BINARIES["costs"].flops(jaxpr) == pytest.approx(15 * 2 * 40**3, rel=1e-3)
