"""What Slurm tells a task: who the others are, and which GPUs are its own."""

import contextlib
import logging
import math
import os
import re
import socket
from collections.abc import Iterator, Mapping
from pathlib import Path

from deepcam_jax._files import is_there, wait_until, write_bytes

_LOG = logging.getLogger(__name__)


def task_count() -> int:
    return int(os.environ.get("SLURM_STEP_NUM_TASKS", "1"))


def rank() -> int:
    return int(os.environ.get("SLURM_PROCID", "0"))


def own_gpus(environment: Mapping[str, str]) -> list[int] | None:
    """This task's share of the GPUs that it sees, or None if they are all its own.

    Left to itself, JAX gives each task the one GPU whose number is the task's on its node.
    """
    get = environment.get
    listed = get("CUDA_VISIBLE_DEVICES") or get("ROCR_VISIBLE_DEVICES") or ""
    visible, tasks = len(listed.split(",")) if listed else 0, get("SLURM_GTIDS", "").count(",") + 1
    bindings = [get("SLURM_GPU_BIND"), *re.findall(r"gpu:(\w+)", get("SLURM_TRES_BIND", ""))]
    is_per_task = get("SLURM_GPUS_PER_TASK") or "gpu" in get("SLURM_TRES_PER_TASK", "")
    is_bound = "none" not in bindings and (
        any(bindings) or is_per_task or int(get("SLURM_GPUS_ON_NODE") or 0) > visible
    )
    if tasks == 1 or not visible or is_bound or get("JAX_LOCAL_DEVICE_IDS"):
        return None
    local = int(get("SLURM_LOCALID", "0"))
    return list(range(local, visible, tasks)) or [local % visible]


def memory_share(environment: Mapping[str, str]) -> dict[str, str]:
    """The variable that gives this task its part of a GPU that others use too, unless one is set.

    Left to itself, each would take three quarters of it.
    """
    get = environment.get
    if get("XLA_CLIENT_MEM_FRACTION") or get("XLA_PYTHON_CLIENT_MEM_FRACTION"):
        return {}
    listed = get("CUDA_VISIBLE_DEVICES") or get("ROCR_VISIBLE_DEVICES") or ""
    gpus = max(int(get("SLURM_GPUS_ON_NODE") or 0), len(listed.split(","))) if listed else 0
    sharers = math.ceil((get("SLURM_GTIDS", "").count(",") + 1) / gpus) if gpus else 1
    is_own = sharers == 1 or get("SLURM_GPUS_PER_TASK")
    return {} if is_own else {"XLA_CLIENT_MEM_FRACTION": f"{0.75 / sharers:.3g}"}


def _own_address() -> str:
    if address := os.environ.get("JAX_COORDINATOR_ADDRESS"):
        return address
    is_one_node = os.environ.get("SLURM_STEP_NUM_NODES") == "1"
    host = "127.0.0.1" if is_one_node else os.environ.get("SLURMD_NODENAME", socket.gethostname())
    with socket.socket() as free:
        free.bind(("127.0.0.1" if is_one_node else "", 0))
        return f"{host}:{os.environ.get('JAX_COORDINATOR_PORT') or free.getsockname()[1]}"


@contextlib.contextmanager
def roll_call(folder: Path, seconds: float) -> Iterator[str | None]:
    """Yields the address of task 0 if every task of the step comes to this folder, or else None.

    The tasks of a step need not all run this sweep, and JAX would wait for them and then abort.
    """
    names = ("SLURM_JOB_ID", "SLURM_STEP_ID", "SLURM_RESTART_COUNT")
    step = ".".join(os.environ.get(name, "0") for name in names)
    markers = [folder / f".task-{step}.{task}" for task in range(task_count())]
    write_bytes(markers[rank()], b"" if rank() else _own_address().encode())
    try:
        if wait_until(lambda: all(map(is_there, markers)), seconds):
            yield markers[0].read_text()
            return
    finally:
        markers[rank()].unlink(missing_ok=True)
    cause = f"not every task of this Slurm step came to {folder} in {seconds:g} seconds"
    _LOG.warning("%s, so this one sweeps alone; --processes 1 skips the wait", cause)
    yield None
