"""What Windows, a GPU or another file system would show, as far as this machine can."""

import os

import pytest
import tifffile
from jax._src import compiler
from jaxlib import xla_client
from support import DEEPCAM, counts, finish, start

from deepcam_jax.runs.slurm import memory_share

BICUBIC = "--model=bicubic"


def test_a_pattern_that_no_shell_expanded_and_a_code_page(tmp_path, deepcam):
    (folder := tmp_path / "day [1]").mkdir()
    for name in ("a.tif", "細胞.tif"):
        tifffile.imwrite(folder / name, counts((20, 30)))
    assert deepcam("upscale", folder / "*.tif", tmp_path / "all", BICUBIC).out.startswith("2 done")
    assert deepcam("upscale", folder / "a*", tmp_path / "one", BICUBIC).out.startswith("1 done")
    deepcam("upscale", folder / "*.png", tmp_path / "none").assert_refused("no file")
    words = "upscale", folder / "細胞.tif", tmp_path / "細胞.tif", BICUBIC
    outcome = finish(start(*DEEPCAM, *words, env=os.environ | {"PYTHONIOENCODING": "cp1252"}))
    assert (outcome.status, outcome.out[-17:]) == (0, "\\u7d30\\u80de.tif\n")


@pytest.mark.parametrize("suffix", [".png", ".tif", ".zarr"])
def test_a_name_of_250_characters(suffix, tmp_path, enlarge):
    tifffile.imwrite(tmp_path / "a.tif", counts((20, 30)))
    assert enlarge(tmp_path / "a.tif", suffix.rjust(250, "n"), BICUBIC).exists()


def test_the_cache_of_compiled_code_brings_none_of_xla_with_it(deepcam, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", counts((20, 30)))
    assert deepcam("upscale", tmp_path / "a.tif", tmp_path / "b.tif", BICUBIC).status == 0
    options = compiler.get_compile_options(1, 1).executable_build_options.debug_options
    assert not options.xla_gpu_per_fusion_autotune_cache_dir


@pytest.mark.parametrize(
    ("environment", "share"),
    [
        ({}, 0.25),
        ({"SLURM_GTIDS": "0,1"}, None),
        ({"CUDA_VISIBLE_DEVICES": "1", "SLURM_GPUS_ON_NODE": "3"}, 0.375),
        ({"CUDA_VISIBLE_DEVICES": "1", "SLURM_GPUS_PER_TASK": "1"}, None),
        ({"CUDA_VISIBLE_DEVICES": ""}, None),
        ({"XLA_PYTHON_CLIENT_MEM_FRACTION": "0.1"}, 0.1),
    ],
)
def test_tasks_that_share_a_gpu_share_its_memory(environment, share, monkeypatch):
    environment = {"CUDA_VISIBLE_DEVICES": "0,1", "SLURM_GTIDS": "0,1,2,3,4"} | environment
    for name, value in (environment | memory_share(environment)).items():
        monkeypatch.setenv(name, value)
    assert xla_client.generate_pjrt_gpu_plugin_options().get("memory_fraction") == share
