"""Sweeps of several processes: started by hand, and under Slurm where there is one."""

import csv
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
import uuid

import pytest
from support import (
    ONE_LAYER,
    TINY_FLAGS,
    assert_same_weights,
    finish,
    start,
    sweep_words,
    wait_until,
)

from deepcam_jax import learn, load
from deepcam_jax.runs.hosts import own_gpus

MUS = [10.0, 1.0, 3.0, 30.0, 100.0, 1000.0]
ONE_AT_A_TIME = "--memory_gib=0.001"


@pytest.fixture
def launch():
    """Starts processes, and ends any that a failed test leaves."""
    processes = []

    def run(*words, **options):
        processes.append(start(*words, **options))
        return processes[-1]

    yield run
    for process in processes:
        if process.poll() is None:
            process.terminate()
            process.communicate()


@pytest.fixture
def pair(launch, photo_folder):
    def run(outs, *extra):
        with socket.create_server(("127.0.0.1", 0)) as free:
            flags = [f"--coordinator=127.0.0.1:{free.getsockname()[1]}", "--processes=2", *extra]
        return [
            launch(*sweep_words(photo_folder, out, MUS), *flags, f"--process_id={rank}")
            for rank, out in enumerate(outs)
        ]

    return run


@pytest.fixture
def srun(launch):
    is_set_up = shutil.which("srun") and os.environ.get("SLURM_CONF")
    if not is_set_up or subprocess.run(["sinfo"], capture_output=True, check=False).returncode:
        pytest.skip("no Slurm answers at $SLURM_CONF")
    name = f"--job-name={uuid.uuid4().hex}"
    yield lambda *words: launch("srun", "--nodes=1", "--ntasks=2", name, *words)
    # A Slurm that is stopped while it still clears a job away may never exit.
    subprocess.run(["scancel", name.replace("job-", "")], check=True)
    queue = ["squeue", "--noheader", name.replace("job-", "")]
    assert any(time.sleep(0.1) or not subprocess.check_output(queue) for _ in range(600))


@pytest.fixture(scope="module")
def lone(photo_folder):
    return learn(photo_folder, ONE_LAYER)


def models(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("*/model.safetensors")}


def assert_complete(outcome, folder, lone):
    assert outcome.status == 0, outcome.err
    assert outcome.out.count("held_out_psnr") == 1
    assert "\r" not in outcome.err
    with (folder / "results.csv").open() as file:
        assert [row["status"] for row in csv.DictReader(file)] == ["done"] * len(MUS)
    assert_same_weights(load(folder / "cad_mu=10.0"), lone)
    assert not list(folder.glob(".*"))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGTERM to catch")
def test_sigterm_ends_joined_processes_and_the_same_command_resumes(pair, lone, tmp_path):
    first, second = pair([tmp_path] * 2, ONE_AT_A_TIME)
    wait_until(lambda: models(tmp_path), first)
    second.terminate()
    assert finish(second).status == -signal.SIGTERM
    first.terminate()
    assert finish(first).status == -signal.SIGTERM
    finished = models(tmp_path)

    first, second = map(finish, pair([tmp_path] * 2))
    assert (second.status, second.out) == (0, ""), second.err
    assert_complete(first, tmp_path, lone)
    assert finished.items() < models(tmp_path).items()


def test_a_busy_port_gets_one_line(deepcam, tmp_path):
    words = ["sweep", "--images=x", f"--out={tmp_path}", "--processes=2", "--process_id=0"]
    with socket.create_server(("127.0.0.1", 0)) as busy:
        port = busy.getsockname()[1]
        deepcam(*words, f"--coordinator=127.0.0.1:{port}").assert_refused(port, "in use")
    deepcam(*words, "--coordinator=127.0.0.1:http").assert_refused("HOST:PORT")


def test_libtpu_with_no_chips_is_no_cluster(deepcam, photo_folder, tmp_path, monkeypatch):
    (tmp_path / "libtpu.py").touch()
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
    words = ["--images", photo_folder, "--out", tmp_path / "sweep", "--grid=seed=0", *TINY_FLAGS]
    assert deepcam("sweep", *words).status == 0


@pytest.mark.parametrize(
    ("environment", "gpus"),
    [
        ({"SLURM_GTIDS": "0"}, None),
        ({"SLURM_GTIDS": "4,5,6,7", "SLURM_LOCALID": "2"}, [2]),
        ({"SLURM_LOCALID": "1"}, [1, 3]),
        ({"SLURM_LOCALID": "1", "CUDA_VISIBLE_DEVICES": "5"}, [0]),
        ({"SLURM_LOCALID": "1", "SLURM_GPUS_PER_TASK": "4"}, None),
        ({"SLURM_LOCALID": "1", "SLURM_TRES_BIND": "gres/gpu:per_task:4"}, None),
        ({"SLURM_LOCALID": "1", "SLURM_GPUS_PER_TASK": "2", "SLURM_GPU_BIND": "none"}, [1, 3]),
        ({"SLURM_LOCALID": "1", "SLURM_GPUS_ON_NODE": "8"}, None),
        ({"JAX_LOCAL_DEVICE_IDS": "3"}, [3]),
        ({"CUDA_VISIBLE_DEVICES": ""}, None),
    ],
)
def test_a_task_takes_every_gpu_that_no_other_task_needs(environment, gpus):
    assert own_gpus({"CUDA_VISIBLE_DEVICES": "0,1,2,3", "SLURM_GTIDS": "0,1"} | environment) == gpus


def test_two_slurm_tasks_are_cancelled_and_resume(srun, photo_folder, lone, tmp_path):
    words = sweep_words(photo_folder, tmp_path, MUS)
    job = srun(*words, ONE_AT_A_TIME)
    wait_until(lambda: models(tmp_path), job)
    subprocess.run(["scancel", job.args[3].replace("job-", "")], check=True)
    cancelled = finish(job)
    assert "Terminated" in cancelled.err
    assert "Killed" not in cancelled.err  # which is what Slurm does to those that ignore SIGTERM
    assert not (tmp_path / "results.csv").exists()
    finished = models(tmp_path)

    assert_complete(finish(srun(*words)), tmp_path, lone)
    assert finished.items() < models(tmp_path).items()


def test_a_slurm_task_finishes_the_members_of_one_that_dies(srun, photo_folder, lone, tmp_path):
    out, note_pid = tmp_path / "sweep", 'echo $$ > "$0/$SLURM_PROCID"; exec "$@"'
    words = [*sweep_words(photo_folder, out, MUS), ONE_AT_A_TIME, "--timeout=2"]
    job = srun("--kill-on-bad-exit=0", "--wait=0", "sh", "-c", note_pid, tmp_path, *words)
    wait_until(lambda: models(out), job)
    os.kill(int((tmp_path / "1").read_text()), signal.SIGKILL)
    assert_complete(finish(job)._replace(status=0), out, lone)


def test_a_lone_sweep_in_a_slurm_step_of_two_runs_alone(srun, photo_folder, tmp_path):
    only_the_second = '[ "$SLURM_PROCID" = 0 ] || exec "$@"'
    words = [*sweep_words(photo_folder, tmp_path, MUS), "--timeout=1"]
    assert finish(srun("--wait=0", "sh", "-c", only_the_second, "sh", *words)).status == 0
    assert (tmp_path / "results.csv").read_text().count("done") == len(MUS)
