"""No output is replaced unasked, called done when it is stale, or read back damaged."""

import os
import stat

import dask
import distributed
import numpy as np
import pytest
import tifffile
import trustme
from support import counts, read_store

from deepcam_jax import InputError, restore, restore_file, upscale_file
from deepcam_jax.formats.reading import read_picture

STACK, BICUBIC = counts((3, 20, 30)), "--model=bicubic"


@pytest.fixture
def source(tmp_path):
    (tmp_path / "in").mkdir()
    tifffile.imwrite(
        tmp_path / "in/a.tif", STACK, photometric="minisblack", metadata={"axes": "ZYX"}
    )
    return tmp_path / "in/a.tif"


class Interloper:
    """An enlarger that makes a file as it works, as another run would."""

    scale = 2

    def __init__(self, path):
        self.path = path

    def upscale(self, luma):
        self.path.write_text("theirs")
        return luma.repeat(2, 0).repeat(2, 1)


@pytest.mark.parametrize("has_links", [True, False])
@pytest.mark.parametrize("name", ["b.tif", "b.mrc", "b.ome.zarr"])
def test_an_output_that_appears_during_a_run_is_kept_and_so_is_ours(
    name, has_links, source, tmp_path, monkeypatch
):
    if not has_links:
        monkeypatch.setattr(os, "link", lambda *names: (tmp_path / "no links").stat())
    with pytest.raises(InputError, match="appeared during the run"):
        upscale_file(source, tmp_path / name, Interloper(tmp_path / name))
    assert (tmp_path / name).read_text() == "theirs"
    assert read_picture(*tmp_path.glob("b-*")).pixels.shape == (3, 40, 60)


@pytest.mark.skipif(os.name != "posix", reason="Windows has no such modes")
@pytest.mark.parametrize(("name", "mode"), [("b.tif", 0o600), ("b.mrc", 0o640), ("b.zarr", 0o700)])
def test_overwriting_keeps_the_mode(name, mode, source, tmp_path):
    upscale_file(source, tmp_path / name, "bicubic").chmod(mode)
    upscale_file(source, tmp_path / name, "bicubic", overwrite=True)
    assert stat.S_IMODE((tmp_path / name).stat().st_mode) == mode
    assert sorted(path.name for path in tmp_path.iterdir()) == [name, "in"]


@pytest.mark.parametrize("change", ["input", "model", "command", "flag", "output", "record"])
def test_a_stale_output_is_never_called_done(change, source, tmp_path, deepcam):
    folders = source.parent, tmp_path / "out"
    words = ["upscale", *folders, BICUBIC]
    assert deepcam(*words).out == "1 done, 0 skipped, 0 failed\n"
    assert deepcam(*words).out == "0 done, 1 skipped, 0 failed\n"
    if change in ("input", "output"):
        tifffile.imwrite(folders[change == "output"] / "a.tif", STACK[0])
    if change == "record":
        (tmp_path / "out/.deepcam-record").unlink()
    words[0] = "restore" if change == "command" else "upscale"
    words += {"model": ["--model=lanczos"], "flag": ["--scale=3"]}.get(change, [])
    before = (tmp_path / "out/a.tif").read_bytes()
    deepcam(*words).assert_refused("a.tif", "--overwrite")
    assert (tmp_path / "out/a.tif").read_bytes() == before
    assert deepcam(*words, "--overwrite").out.startswith("1 done")
    assert deepcam(*words).out.startswith("0 done, 1 skipped")


def test_python_does_what_the_command_does(source, tmp_path):
    output = restore_file(source, tmp_path / "b.tif", dtype="float32")
    np.testing.assert_array_equal(tifffile.imread(output), restore(STACK, axes="ZYX", dtype="f"))
    (source.parent / "broken.png").write_bytes(b"junk")
    with pytest.raises(InputError, match="1 done, 0 skipped, 1 failed") as caught:
        restore_file(source.parent, tmp_path / "out", format="ome.zarr")
    assert caught.value.report.done == [tmp_path / "out/a.ome.zarr"]
    with pytest.raises(InputError, match="did you mean 'overwrite'"):
        restore_file(source, output, overwite=True)


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_any_damage_to_our_own_store_names_the_chunk(version, tmp_path):
    tifffile.imwrite(
        tmp_path / "a.tif", blank := np.zeros((2, 256, 256), "u2"), metadata={"axes": "ZYX"}
    )
    store = restore_file(tmp_path / "a.tif", tmp_path / "b.zarr", strength=0, zarr_version=version)
    np.testing.assert_array_equal(read_store(store).images[0].data, blank)
    _, chunk = sorted(path for path in store.rglob("0") if path.is_file())
    content, rng = chunk.read_bytes(), np.random.default_rng(0)
    for place in [*rng.integers(8 * len(content), size=20), None]:
        chunk.unlink()
        if place is not None:
            chunk.write_bytes((int.from_bytes(content) ^ 1 << int(place)).to_bytes(len(content)))
        with pytest.raises(InputError, match=f"chunk {chunk.relative_to(store).as_posix()}"):
            np.asarray(read_picture(store).pixels)


def test_a_tls_cluster_with_no_workers_says_so_ends_and_resumes(source, tmp_path, deepcam):
    (authority := trustme.CA()).cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        tmp_path / "a.pem"
    )
    tls = {f"{role}.cert": str(tmp_path / "a.pem") for role in ("client", "scheduler", "worker")}
    tls["ca-file"] = str(tmp_path / "ca.pem")
    options = {
        "host": "127.0.0.1",
        "protocol": "tls://",
        "dashboard_address": None,
        "processes": False,
    }
    with (
        dask.config.set({f"distributed.comm.tls.{key}": path for key, path in tls.items()}),
        distributed.LocalCluster(
            n_workers=0, security=distributed.Security(), **options
        ) as cluster,
    ):
        words = (
            "upscale",
            source,
            tmp_path / "b.zarr",
            BICUBIC,
            "--scheduler",
            cluster.scheduler_address,
        )
        outcome = deepcam(*words, "--worker_timeout=0.2")
        assert outcome.status == 1
        assert "has no workers; waiting up to 0.2 s" in outcome.err
        cluster.scale(1)
        assert deepcam(*words).status == 0
    assert read_store(tmp_path / "b.zarr").images[0].data.shape == (3, 40, 60)
