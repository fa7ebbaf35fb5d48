"""`--scheduler`, on clusters of this machine."""

import os
import shutil
import socket
import sys
import threading

import distributed
import numpy as np
import pytest
import tifffile
from support import (
    ROOT,
    assert_within_a_level,
    counts,
    finish,
    read_store,
    stack_model,
    start,
    wait_until,
    write_store,
)

import deepcam_jax
from deepcam_jax.jobs import resumable

STACK = counts((96, 40, 56))


@pytest.mark.slow
def test_two_workers_share_a_job_and_a_killed_one_costs_only_time(tmp_path, deepcam):
    deepcam_jax.save(model := stack_model(2), tmp_path / "model")
    source = write_store(tmp_path / "a.zarr", STACK, "ZYX", (5, 13, 23))
    options = {"n_workers": 0, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster:
        address = cluster.scheduler_address
        words = (
            "-m",
            "distributed.cli.dask_worker",
            address,
            "--no-nanny",
            "--no-dashboard",
            "--nthreads=1",
        )
        workers = [start(sys.executable, *words, cwd=tmp_path.parent) for _ in range(2)]
        journal, seen = resumable.folder_of(tmp_path / "b.zarr") / "journal", []

        def kill_one():
            wait_until(
                lambda: (
                    any(x.processing for x in list(cluster.scheduler.workers.values()))
                    and journal.exists()
                    and "created" in journal.read_text()
                ),
                workers[0],
            )
            workers[0].kill()
            seen.append((tmp_path / "b.zarr").exists())

        try:
            cluster.wait_for_workers(2, timeout=60)
            (killer := threading.Thread(target=kill_one)).start()
            for target in ("b.zarr", "b.tif"):
                flags = "--model", tmp_path / "model", "--scheduler", address
                outcome = deepcam("restore", source, tmp_path / target, *flags)
                assert outcome.status == 0, outcome.err
            killer.join()
            with distributed.Client(address) as client:
                preallocating = set(client.run(os.getenv, "XLA_PYTHON_CLIENT_PREALLOCATE").values())
        finally:
            for worker in workers:
                worker.kill()
                worker.communicate()
    assert seen == [False]
    assert preallocating == {"false"}
    whole = deepcam_jax.restore(STACK, model, axes="ZYX")
    assert_within_a_level(read_store(tmp_path / "b.zarr").images[0].data, whole)
    assert_within_a_level(tifffile.imread(tmp_path / "b.tif"), whole)


def test_a_scheduler_that_cannot_be_reached_gets_one_line(tmp_path, deepcam, monkeypatch):
    monkeypatch.setattr("deepcam_jax.jobs.cluster.SECONDS_TO_CONNECT", 0.3)
    tifffile.imwrite(tmp_path / "a.tif", STACK)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        for address in (f"tcp://127.0.0.1:{silent.getsockname()[1]}", "wrong://127.0.0.1"):
            outcome = deepcam(
                "restore", tmp_path / "a.tif", tmp_path / "b.tif", "--scheduler", address
            )
            outcome.assert_refused("cannot reach", address)
    assert [path.name for path in tmp_path.iterdir()] == ["a.tif"]


@pytest.mark.skipif(
    not (shutil.which("sbatch") and os.environ.get("SLURM_CONF")), reason="no Slurm"
)
@pytest.mark.slow
def test_the_example_of_dask_jobqueue(tmp_path):
    source = write_store(tmp_path / "a.zarr", STACK[:4], "ZYX", 32)
    # A Slurm that is set up for a test does not count memory.
    settings = {"DASK_JOBQUEUE__SLURM__JOB_DIRECTIVES_SKIP": '["--mem"]'}
    words = sys.executable, ROOT / "docs/examples/slurm_cluster.py", source, "b.zarr"
    outcome = finish(start(*words, cwd=tmp_path, env=os.environ | settings))
    assert outcome.status == 0, outcome.err
    output = np.asarray(read_store(tmp_path / "b.zarr").images[0].data)
    assert_within_a_level(output, deepcam_jax.restore(STACK[:4], axes="ZYX"))
