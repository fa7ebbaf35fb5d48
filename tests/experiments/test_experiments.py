import importlib
import json
import sys

import jax
import numpy as np
import pytest
from absl import flags
from absl.testing import flagsaver
from PIL import Image
from support import ROOT, finish, start, with_slow

from deepcam_jax import preset, restore
from experiments import tables
from experiments.paper import check_gradients

# Each binary, and something that it writes.
OUTPUTS = {
    "paper.depth_table": "results/depth.json",
    "paper.comparison": "results/comparison.json",
    "paper.ablation": "results/ablation.json",
    "paper.thresholds": "figures/feature_maps.png",
    "paper.ppt3_crop": "figures/ppt3_crop.png",
    "paper.loss_surfaces": "figures/loss_surfaces.png",
    "paper.toeplitz_pictures": "figures/block_toeplitz.png",
    "paper.sensitivity": "results/sensitivity.json",
    "paper.sizes": "results/sizes.json",
    "benchmarks.costs": "results/costs.json",
    "models.shipped_models": "pretrained/scores.json",
    "models.default_models": "pretrained/kernels-x2.json",
    "models.real_inputs": "results/real_inputs.json",
    "models.restoration": "results/restoration.json",
    "models.microscopy": "results/microscopy.json",
    "models.own_data": "results/own_data.json",
    "models.scenes": "results/scenes.json",
    "models.downstream": "results/downstream.json",
    "models.inverse_problems": "results/inverse_problems.json",
    "models.deconvolution": "results/deconvolution.json",
    "demo": "demo.png",
}
SLOW = set(OUTPUTS) - {"paper.toeplitz_pictures", "models.shipped_models", "demo"}
BINARIES = {name: importlib.import_module(f"experiments.{name}") for name in OUTPUTS}


@pytest.fixture(scope="module")
def smoke_folder(tmp_path_factory):
    cache = tmp_path_factory.mktemp("experiments")
    with flagsaver.flagsaver():
        places = f"--cache={cache}", f"--picture={cache}/smoke/demo.png"
        # The other variants and trials take the same paths as these.
        some = "--variant=random-psi", "--variant=printed", "--trial=one_frame", "--trial=flash"
        flags.FLAGS(["test", "--smoke", "--scales=2", *places, *some])
        yield cache / "smoke"


@pytest.mark.parametrize("name", with_slow(OUTPUTS, *SLOW))
def test_smoke(smoke_folder, name):
    BINARIES[name].main()
    output = smoke_folder / OUTPUTS[name]
    if output.suffix == ".json":
        assert json.loads(output.read_text(), parse_constant=pytest.fail)
    else:
        assert np.asarray(Image.open(output)).std() > 10


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="its workers fork")
def test_learning_from_a_replay_buffer_gives_a_denoiser(photo_folder, tmp_path):
    small = "widths=16,16", "pooling=1,1", "tile_size=14", "batch_tiles=4"
    words = (
        f"--images={photo_folder}",
        "--minutes=0.5",
        "--buffer=8",
        f"--out={tmp_path}/m.safetensors",
    )
    program = sys.executable, "-m", "experiments.models.microscope"
    outcome = finish(start(*program, *words, *(f"--set={key}" for key in small), cwd=ROOT))
    assert outcome.status == 0, outcome.err
    noise = np.random.default_rng(0).normal(size=(64, 64))
    assert restore(noise, tmp_path / "m.safetensors").std() < 0.8


def test_each_variant_of_the_ablation_is_a_recipe_of_its_own():
    variants = BINARIES["paper.ablation"].VARIANTS.values()
    assert len({repr(preset(name, **keys)) for name, keys in variants}) == len(variants)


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
    assert BINARIES["benchmarks.costs"].flops(jaxpr) == pytest.approx(15 * 2 * 40**3, rel=1e-3)
