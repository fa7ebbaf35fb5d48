"""Which of a sweep's processes this one is, and which GPUs are its own.

Members are independent, and results pass through the sweep's folder. So processes need no
connection, unless they are started with a coordinator or run on a TPU pod.
"""

import contextlib
import math
import os
import re
import signal
import socket
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax

from deepcam_jax.errors import InputError


def own_gpus(environment: Mapping[str, str]) -> list[int] | None:
    """This task's share of the GPUs that it sees, or None if they are all its own."""
    get = environment.get
    listed = get("CUDA_VISIBLE_DEVICES") or get("ROCR_VISIBLE_DEVICES") or ""
    visible, tasks = len(listed.split(",")) if listed else 0, get("SLURM_GTIDS", "").count(",") + 1
    bindings = [get("SLURM_GPU_BIND"), *re.findall(r"gpu:(\w+)", get("SLURM_TRES_BIND", ""))]
    is_per_task = get("SLURM_GPUS_PER_TASK") or "gpu" in get("SLURM_TRES_PER_TASK", "")
    is_bound = "none" not in bindings and (
        any(bindings) or is_per_task or int(get("SLURM_GPUS_ON_NODE") or 0) > visible
    )
    if chosen := get("JAX_LOCAL_DEVICE_IDS"):
        return list(map(int, chosen.split(",")))
    if tasks == 1 or not visible or is_bound:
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


class Rank(NamedTuple):
    number: int = 0
    total: int = 1


def rank() -> Rank:
    """By `jax.distributed` if that has started, or else by Slurm."""
    if jax.process_count() > 1:
        return Rank(jax.process_index(), jax.process_count())
    tasks = int(os.environ.get("SLURM_STEP_NUM_TASKS", "1"))
    return Rank(int(os.environ["SLURM_PROCID"]), tasks) if tasks > 1 else Rank()


def _initialize(timeout: float, **where: Any) -> None:
    # Gloo would listen on the host's public address, for collectives that are never used.
    jax.config.update("jax_cpu_collectives_implementation", None)
    # This service swallows SIGTERM, to let a program save. Every checkpoint is saved already.
    jax.config.update("jax_enable_preemption_service", False)
    # Python could not act on an interrupt while the process waits in JAX for the others.
    with contextlib.suppress(ValueError):  # not the main thread
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        jax.distributed.initialize(**where, heartbeat_timeout_seconds=math.ceil(min(timeout, 1e7)))
    except (ValueError, RuntimeError) as error:
        cure = "to run alone, pass --processes 1"
        raise InputError(f"cannot join the other processes: {error}; {cure}") from None


def join(coordinator: str, processes: int, process_id: int, timeout: float) -> None:
    """Waits for the other processes. One that is then silent for `timeout` seconds ends all."""
    host, _, port = coordinator.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError(f"the coordinator must be HOST:PORT, not {coordinator!r}")
    is_local = host.startswith(("127.", "localhost", "[::1]"))
    try:
        if process_id == 0:  # JAX's service answers a busy port with a segmentation fault
            address = host.strip("[]") if is_local else ""
            family = socket.AF_INET6 if ":" in address else socket.AF_INET
            socket.create_server((address, int(port)), family=family).close()
    except OSError as error:
        cause = f"cannot listen on port {port}: {os.strerror(error.errno or 0)}"
        raise InputError(f"{cause}; choose another with --coordinator") from None
    _initialize(
        timeout,
        coordinator_address=coordinator,
        coordinator_bind_address=coordinator if is_local else None,
        num_processes=processes,
        process_id=process_id,
        local_device_ids=own_gpus(os.environ),
        cluster_detection_method="deactivate",
    )


def take_own_devices(timeout: float) -> None:
    """For a host of a TPU pod, or a task of a Slurm step."""
    if "tpu" in (jax.config.values["jax_platforms"] or ""):  # JAX sets this on finding chips
        _initialize(timeout)
    elif gpus := own_gpus(os.environ):
        for option in ("jax_cuda_visible_devices", "jax_rocm_visible_devices"):
            jax.config.update(option, ",".join(map(str, gpus)))
