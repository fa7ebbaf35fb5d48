"""Folders, reruns and large pictures."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from PIL import Image
from support import DEEPCAM, finish, kill_when, start, unseen

from deepcam_jax.inference import streaming


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in/sub").mkdir(parents=True)
    for name in ("a.png", "a.jpg", "sub/b.WEBP"):
        Image.fromarray(unseen()[:20, :30]).save(tmp_path / "in" / name)
    for name in ("Thumbs.db", ".DS_Store", "._a.png", "notes.txt"):
        (tmp_path / "in" / name).write_bytes(b"junk")
    return tmp_path / "in"


def contents(folder):
    files = (path for path in folder.rglob("[!.]*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def test_the_tree_is_mirrored_and_the_broken_file_is_named(folder, tmp_path, deepcam):
    (folder / "0 broken.png").write_bytes(b"\x89PNG\r\n\x1a\n")
    outcome = deepcam("upscale", folder, tmp_path / "out")
    failure, choices = outcome.err.splitlines()
    assert (outcome.status, "0 broken.png" in failure, choices[:5]) == (1, True, "used ")
    assert outcome.out == "3 done, 0 skipped, 1 failed\n"
    formats = {
        name: Image.open(tmp_path / "out" / name).format for name in contents(tmp_path / "out")
    }
    assert formats == {"a.png": "PNG", "a.jpg": "JPEG", "sub/b.WEBP": "WEBP"}
    assert deepcam("upscale", folder, tmp_path / "out").out == "0 done, 3 skipped, 1 failed\n"
    assert deepcam("upscale", folder, tmp_path / "out", "--overwrite").out.startswith("3 done")


def test_several_inputs_in_a_chosen_format_keep_apart(folder, tmp_path, deepcam):
    files = [folder / "a.jpg", folder / "a.png", folder / "sub"]
    assert deepcam("upscale", *files, tmp_path / "out", "--format=png").out.startswith("3 done")
    formats = {
        name: Image.open(tmp_path / "out" / name).format for name in contents(tmp_path / "out")
    }
    assert formats == dict.fromkeys(["a.jpg.png", "a.png", "sub/b.png"], "PNG")
    before = contents(folder)
    deepcam("upscale", *files[::-1], "--overwrite").assert_refused("need a folder")
    deepcam("upscale", *files[:2], folder, "--format=png", "--overwrite").assert_refused(
        "originals"
    )
    deepcam("upscale", files[1], tmp_path / "out/a.png", tmp_path).assert_refused("would both be")
    deepcam("upscale", folder, tmp_path / "out", "--format=heic").assert_refused("format to write")
    assert contents(folder) == before


def test_files_in_formats_that_are_not_read_are_counted_and_named(folder, tmp_path, deepcam):
    (folder / "c.psd").write_bytes(b"8BPS\0\1")
    outcome = deepcam("upscale", folder, tmp_path / "out", "--model=bicubic")
    outcome.assert_refused("c.psd", "unsupported")
    assert outcome.out == "3 done, 0 skipped, 1 failed\n"


def test_a_device_out_of_memory_fails_one_file_in_one_line(folder, tmp_path, deepcam, monkeypatch):
    sizes, prepare = [2**50], streaming.compiled_advance

    def greedy(*arguments):
        if sizes:
            jax.block_until_ready(jax.numpy.zeros(sizes.pop(), np.uint8))
        return prepare(*arguments)

    monkeypatch.setattr(streaming, "compiled_advance", greedy)
    outcome = deepcam("upscale", folder, tmp_path / "out", "--model=bicubic")
    outcome.assert_refused(": out of memory")
    assert outcome.out == "2 done, 0 skipped, 1 failed\n"


@pytest.mark.slow
def test_a_cut_entry_in_the_compilation_cache_is_replaced(folder, tmp_path):
    def run():
        words = ["upscale", folder / "a.png", tmp_path / "b.png", "--model=bicubic", "--overwrite"]
        cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
        outcome = finish(start(*DEEPCAM, *words, env=os.environ | cache))
        assert (outcome.status, outcome.err) == (0, "")
        return next((tmp_path / "cache").glob("*.executable"))

    os.truncate(run(), 100)
    assert run().stat().st_size > 100


def test_originals_are_never_overwritten(folder, tmp_path, deepcam):
    before = contents(folder)
    (tmp_path / "link").symlink_to(folder)
    for source, target in [
        (folder, folder),
        (folder, tmp_path / "link"),
        (folder, folder / "sub"),
        (folder / "a.png", folder / "sub/../a.png"),
        (folder / "a.png", folder),
    ]:
        deepcam("upscale", source, target, "--overwrite").assert_refused("choose another")
    deepcam("upscale", folder / "a.png", folder / "a.jpg").assert_refused("--overwrite")
    assert contents(folder) == before


@pytest.fixture
def alias(folder, tmp_path):
    """The folder under a second name that no link explains, as `photos` is for `Photos`."""
    (tmp_path / "alias").mkdir()
    try:
        subprocess.run(["mount", "--bind", folder, tmp_path / "alias"], check=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("making a bind mount needs root on Linux")
    yield tmp_path / "alias"
    subprocess.run(["umount", tmp_path / "alias"], check=True)


def test_one_folder_under_two_names_keeps_its_originals(folder, alias, deepcam):
    (folder / "atoms.png").write_bytes((folder / "a.png").read_bytes())
    before = contents(folder)
    for words in [
        ("upscale", folder, alias),
        ("upscale", folder, alias / "sub"),
        ("upscale", folder / "a.png", alias),
        ("evaluate", "--images", folder, "--save", alias),
        ("evaluate", "--images", folder / "a.png", "--save", alias),
        ("inspect", "--model=bicubic", "--image", folder / "atoms.png", "--out", alias),
    ]:
        deepcam(*words, "--overwrite").assert_refused("choose another")
    assert contents(folder) == before
    assert deepcam("upscale", folder, alias / "big").out.startswith("4 done")
    assert deepcam("upscale", folder, alias / "big").out.startswith("0 done, 4 skipped")


def test_an_original_that_is_linked_into_the_output_folder_is_kept(folder, tmp_path, deepcam):
    (tmp_path / "out").mkdir()
    original = (folder / "a.png").rename(tmp_path / "out/a.png")
    (folder / "a.png").symlink_to(original)
    before = original.read_bytes()
    for words in [("upscale", folder), ("evaluate", "--images", folder / "a.png", "--save")]:
        deepcam(*words, tmp_path / "out", "--overwrite").assert_refused("choose another")
    assert original.read_bytes() == before


def test_outputs_inside_the_input_are_not_taken_as_inputs(folder, deepcam):
    assert deepcam("upscale", folder, folder / "big").out.startswith("3 done")
    assert deepcam("upscale", folder, folder / "big").out.startswith("0 done, 3 skipped")
    assert deepcam("upscale", folder, folder / "bigger").out.startswith("3 done")


@pytest.mark.slow
def test_a_killed_job_leaves_whole_files_and_carries_on(folder, tmp_path, deepcam):
    for index in range(20):
        Image.fromarray(unseen()).save(folder / f"c{index}.png")
    out = tmp_path / "out"
    kill_when(start(*DEEPCAM, "upscale", folder, out), (out / "c0.png").exists)
    done = contents(out)
    assert (
        deepcam("upscale", folder, out).out
        == f"{23 - len(done)} done, {len(done)} skipped, 0 failed\n"
    )
    deepcam("upscale", folder, tmp_path / "unbroken")
    assert contents(out) == contents(tmp_path / "unbroken")


def test_a_x2_model_asked_for_x3_gives_the_right_size(folder, tmp_path, deepcam):
    outcome = deepcam(
        "upscale", folder / "a.png", tmp_path / "b.png", "--model=paper-x2", "--scale=3"
    )
    assert Image.open(tmp_path / "b.png").size == (90, 60)
    assert "bicubic" in outcome.err


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
@pytest.mark.slow
def test_24_megapixels_are_doubled_in_under_2_gib(tmp_path, tiny_run):
    Image.fromarray(np.tile(unseen(), (25, 38, 1))).save(tmp_path / "a.jpg")
    script = """
from deepcam_jax.commands import main
assert main() == 0
print(open("/proc/self/status").read())
"""
    outcome = finish(
        start(
            sys.executable,
            "-c",
            script,
            "upscale",
            tmp_path / "a.jpg",
            tmp_path / "b.jpg",
            "--model",
            tiny_run,
        )
    )
    assert outcome.status == 0, outcome.err
    assert int(outcome.out.split("VmHWM:")[1].split()[0]) < 2 * 2**20


def test_one_photograph_needs_none_of_the_slow_imports(photo_folder, tmp_path):
    words = ["upscale", photo_folder / "1.png", tmp_path / "a.jpg"]
    outcome = finish(start(DEEPCAM[0], "-X", "importtime", *DEEPCAM[1:], *words))
    imported = {line.rpartition("|")[2].strip() for line in outcome.err.splitlines()}
    assert outcome.status == 0
    assert "jax" in imported
    assert not imported & {
        "scipy.sparse",
        "scipy.special",
        "optax",
        "matplotlib",
        "tqdm",
        "imageio",
    }
