"""Several processes on one sweep.

Members are independent, so processes need no collective operations. `jax.distributed` gives each
its rank, and its heartbeat ends them all if one is lost. Results pass through the sweep's folder.
"""

import contextlib
import ipaddress
import itertools
import math
import os
import signal
import socket
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from jax._src.distributed import global_state  # JAX's public barriers all need collectives

from deepcam_jax._files import wait_until
from deepcam_jax.errors import InputError
from deepcam_jax.runs import slurm

_BARRIERS = itertools.count()
_FOREVER = 365 * 24 * 3600  # seconds


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _host_and_port(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError(f"the coordinator must be HOST:PORT, not {address!r}")
    return host.strip("[]"), int(port)


def _check_free(host: str, port: int) -> None:
    """JAX's service answers a busy port with a segmentation fault."""
    own = host if _is_loopback(host) else ""
    family = socket.AF_INET6 if ":" in own else socket.AF_INET
    try:
        socket.create_server((own, port), family=family).close()
    except OSError as error:
        cause = f"cannot listen on port {port}: {os.strerror(error.errno or 0)}"
        raise InputError(f"{cause}; choose another with --coordinator") from None


def _initialize(timeout: float, **where: Any) -> None:
    # Gloo would listen on the host's public address, for collectives that are never used.
    jax.config.update("jax_cpu_collectives_implementation", None)
    # This service swallows SIGTERM, to let a program save. Every checkpoint is saved already.
    jax.config.update("jax_enable_preemption_service", False)
    # Python could not act on an interrupt while the process waits in JAX for the others.
    with contextlib.suppress(ValueError):  # not the main thread
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    seconds = math.ceil(min(timeout, _FOREVER))
    try:
        jax.distributed.initialize(
            **where, heartbeat_timeout_seconds=seconds, shutdown_timeout_seconds=seconds
        )
    except (ValueError, RuntimeError) as error:
        cure = "to run alone, pass --processes 1"
        raise InputError(f"cannot join the other processes: {error}; {cure}") from None


def join(coordinator: str, processes: int, process_id: int, timeout: float) -> None:
    """Waits for the other processes. One that is then silent for `timeout` seconds ends all."""
    host, port = _host_and_port(coordinator)
    if process_id == 0:
        _check_free(host, port)
    where = {"coordinator_address": coordinator, "num_processes": processes}
    where |= {"process_id": process_id, "local_device_ids": slurm.own_gpus(os.environ)}
    where["coordinator_bind_address"] = coordinator if _is_loopback(host) else None
    _initialize(timeout, **where, cluster_detection_method="deactivate")


def join_cluster(folder: Path, timeout: float) -> None:
    """Joins the other tasks of a Slurm step, or the other hosts of a TPU pod, if there are any."""
    if slurm.task_count() > 1:
        with slurm.roll_call(folder, timeout / 2) as coordinator:
            if coordinator:
                join(coordinator, slurm.task_count(), slurm.rank(), timeout)
    elif "tpu" in (jax.config.values["jax_platforms"] or ""):  # JAX sets this on finding chips
        _initialize(timeout)


def wait_for_all() -> None:
    """For as long as they live: a slow process is not a lost one."""
    if global_state.client is not None and jax.process_count() > 1:
        try:
            global_state.client.wait_at_barrier(f"deepcam-{next(_BARRIERS)}", 1000 * _FOREVER)
        except jax.errors.JaxRuntimeError:
            raise InputError("lost another process; run the same command to resume") from None


def meet_in(folder: Path, sees_their_files: Callable[[], bool], timeout: float) -> None:
    """Waits for the other processes, and then for what they wrote to show on this host."""
    wait_for_all()
    if not wait_until(sees_their_files, timeout):
        cause = f"process {jax.process_index()} does not see the others' files in {folder}"
        raise InputError(f"{cause}; all processes must share that folder")
