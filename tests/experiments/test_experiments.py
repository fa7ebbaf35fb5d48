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

BICUBIC = 29.57  # the mean PSNR of the pictures that stand in for each test set


def depth(found):
    assert all(row["mean"] > BICUBIC + 1 for row in found.values())


def comparison(found):
    means = found["mean"]["Set5"]
    assert means["bicubic"] == pytest.approx(BICUBIC, abs=0.01)
    assert min(means[name] for name in ("sc", "anr", "a+", "deepam", "deepcam")) > BICUBIC + 1


def ablation(found):
    assert found["random-psi"][0]["Set5"] > found["printed"][0]["Set5"] > BICUBIC + 1


def sensitivity(found):
    assert 0 < np.ptp([*found["cad_mu"].values()]) < 0.5


def sizes(found):
    assert found["paper-9-32"]["Set5"] > found["paper-9-32-least-ipad"]["Set5"] > BICUBIC + 1


def costs(found):
    assert {"_solve", "feature_sums"} <= {x for x, y in found["quick"]["flops"].items() if y > 1e6}


def shipped_models(found):
    assert found["best-x2"]["ensemble"]["Set5"] > found["best-x2"]["standard"]["Set5"] > BICUBIC + 2


def default_models(found):
    kinds = {kernel: found[kernel]["model"] for kernel in ("gaussian", "bicubic", "box")}
    assert kinds == {"gaussian": "soft", "bicubic": "plain", "box": "crisp"}


def real_inputs(found):
    assert all(row["default"] > row["lanczos"] for rows in found.values() for row in rows.values())


def restoration(found):
    assert found["set12"]["25"]["input"] == pytest.approx(20 * np.log10(255 / 25), abs=0.2)
    assert found["set12"]["25"]["deepcam"] > 29 and np.ptp([*found["ranges"].values()]) < 0.2


def microscopy(found):
    assert found["default"]["w2s"]["psnr"] > found["noisy"]["w2s"]["psnr"] + 1
    assert found["blur"]["w2s"]["psnr"] > found["noisy"]["w2s"]["psnr"]


def own_data(found):
    assert found["flash"]["5"]["kept"] == pytest.approx(1, abs=0.1)


def scenes(found):
    assert found["well_lit_cells"]["worst"] > 6 and found["clean_drawings"]["worst"] > 40


def downstream(found):
    assert all(row["restore"]["f1"] > row["raw"]["f1"] for row in found.values())


def inverse_problems(found):
    scores = [found[name]["deblurring"] for name in ("Wiener", "total variation", "`Denoiser`")]
    assert scores == sorted(scores)


def deconvolution(found):
    for row in found["scores"].values():
        assert row["`deconvolve`"] > row["Richardson-Lucy"] > row["input"]
        assert row["light kept (%)"] == pytest.approx(100, abs=1)


def is_drawn(pixels):
    assert pixels.std() > 10


# Each binary, something that it writes, and what must be true of that even at a tiny size.
OUTPUTS = {
    "paper.depth_table": ("results/depth.json", depth),
    "paper.comparison": ("results/comparison.json", comparison),
    "paper.ablation": ("results/ablation.json", ablation),
    "paper.thresholds": ("figures/feature_maps.png", is_drawn),
    "paper.ppt3_crop": ("figures/ppt3_crop.png", is_drawn),
    "paper.loss_surfaces": ("figures/loss_surfaces.png", is_drawn),
    "paper.toeplitz_pictures": ("figures/block_toeplitz.png", is_drawn),
    "paper.sensitivity": ("results/sensitivity.json", sensitivity),
    "paper.sizes": ("results/sizes.json", sizes),
    "benchmarks.costs": ("results/costs.json", costs),
    "models.shipped_models": ("pretrained/scores.json", shipped_models),
    "models.default_models": ("pretrained/kernels-x2.json", default_models),
    "models.real_inputs": ("results/real_inputs.json", real_inputs),
    "models.restoration": ("results/restoration.json", restoration),
    "models.microscopy": ("results/microscopy.json", microscopy),
    "models.own_data": ("results/own_data.json", own_data),
    "models.scenes": ("results/scenes.json", scenes),
    "models.downstream": ("results/downstream.json", downstream),
    "models.inverse_problems": ("results/inverse_problems.json", inverse_problems),
    "models.deconvolution": ("results/deconvolution.json", deconvolution),
    "demo": ("demo.png", is_drawn),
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
    output, check = OUTPUTS[name]
    if output.endswith(".json"):
        check(json.loads((smoke_folder / output).read_text(), parse_constant=pytest.fail))
    else:
        check(np.asarray(Image.open(smoke_folder / output)))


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


@pytest.mark.skipif(jax.__version_info__ < (0, 10), reason="the benchmark needs a newer JAX")
def test_the_count_of_operations_takes_every_turn_of_a_loop():
    def powers(matrix):
        @jax.jit
        def five(_, total):
            return jax.lax.fori_loop(0, 5, lambda _, product: product @ matrix, total)

        return jax.lax.fori_loop(0, 3, five, matrix)

    jaxpr = jax.make_jaxpr(powers)(np.eye(40, dtype="f"))
    assert BINARIES["benchmarks.costs"].flops(jaxpr) == pytest.approx(15 * 2 * 40**3, rel=1e-3)
