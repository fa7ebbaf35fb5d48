"""What Windows, a GPU or another file system would show, as far as this machine can."""

import os
import sys

import numpy as np
import onnx
import pytest
import tifffile
from jax._src import compiler
from jaxlib import xla_client
from support import DEEPCAM, counts, finish, random_model, start

from deepcam_jax.export.onnx_graph import to_onnx
from deepcam_jax.formats.catalogue import formats
from deepcam_jax.formats.reading import read_picture
from deepcam_jax.images.image import Image
from deepcam_jax.runs.hosts import memory_share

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


def test_the_longest_name_is_read_and_one_too_long_for_its_figure_is_refused_first(
    tmp_path, deepcam
):
    tifffile.imwrite(source := tmp_path / ".tif".rjust(255, "n"), np.zeros((8, 8), np.uint16))
    assert deepcam("upscale", source, tmp_path / "big.tif", BICUBIC).status == 0
    deepcam("restore", source, f"{tmp_path}/out/", "--check").assert_refused("too long a name")
    assert not (tmp_path / "out" / source.name).exists()


def test_the_cache_of_compiled_code_brings_none_of_xla_with_it(deepcam, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", counts((20, 30)))
    assert deepcam("upscale", tmp_path / "a.tif", tmp_path / "b.tif", BICUBIC).status == 0
    options = compiler.get_compile_options(1, 1)  # its parts dangle once it is freed
    assert not options.executable_build_options.debug_options.xla_gpu_per_fusion_autotune_cache_dir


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


@pytest.mark.skipif(sys.platform == "win32", reason="needs files with holes")
@pytest.mark.parametrize(
    ("shape", "dtype"),
    [((47_000, 47_000), "u2"), ((9, 16_000, 16_000), "u2"), ((9, 9_000, 9_000), "f8")],
)
def test_an_imagej_file_of_over_4_gib(shape, dtype, tmp_path):
    image = Image.of(np.broadcast_to(np.zeros((), dtype), shape), "ZYX"[-len(shape) :])
    tifffile.imwrite(
        path := tmp_path / "a.tif", np.zeros((2, 2), "u2"), imagej=True, metadata={"unit": "um"}
    )
    picture, tiff = read_picture(path).replace(image=image), formats()["TIFF"].by_region
    tiff.create(path, picture, [shape])
    corner = tuple(slice(side - 2, side) for side in shape)
    tiff.arrays(path, picture)[0][corner] = np.full([2] * len(shape), 7)
    assert (tifffile.memmap(path, mode="r")[corner] == 7).all()
    assert (read_picture(path).pixels[corner] == 7).all()
    with tifffile.TiffFile(path) as file:
        assert file.imagej_metadata["unit"] == "um"
    path.unlink()


def test_an_onnx_graph_counts_its_pixels_in_integers():
    graph = onnx.shape_inference.infer_shapes(
        onnx.load_from_string(to_onnx(random_model(fold=2)))
    ).graph
    types = {one.name: one.type.tensor_type.elem_type for one in graph.value_info}
    counted = [types[node.output[0]] for node in graph.node if node.op_type == "CumSum"]
    assert counted == [onnx.TensorProto.INT64] * 2
