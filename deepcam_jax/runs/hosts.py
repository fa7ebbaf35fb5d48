"""Several processes on one sweep.

Members are independent, so processes need no collective operations. `jax.distributed` tells each
its rank and its devices; after that they meet only in the sweep's folder, which they must share.
"""

import importlib.util
import ipaddress
import os
import threading
import time
import uuid
from pathlib import Path
from typing import Self

import jax

from deepcam_jax._files import write_bytes
from deepcam_jax.errors import InputError


def on_cluster() -> bool:
    """Whether this is one task of several under Slurm, or a TPU host."""
    is_slurm_step = int(os.environ.get("SLURM_STEP_NUM_TASKS", "1")) > 1
    return is_slurm_step or importlib.util.find_spec("libtpu") is not None


def _is_loopback(address: str) -> bool:
    host = address.rpartition(":")[0].strip("[]")
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def join(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Waits for the other processes. With no arguments, JAX reads them off the cluster."""
    # Gloo would listen on the host's public address, for collectives that are never used.
    jax.config.update("jax_cpu_collectives_implementation", None)
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            coordinator_bind_address=coordinator
            if coordinator and _is_loopback(coordinator)
            else None,
            cluster_detection_method="deactivate" if coordinator and not on_cluster() else None,
        )
    except (ValueError, RuntimeError) as error:
        raise InputError(f"cannot join the other processes: {error}") from None
    jax.devices()
    # The service answers a lost process by aborting the rest, so `Heartbeat` takes over from it.
    jax.distributed.shutdown()


class Heartbeat:
    """Shows that this process lives, and notices when another stops showing it."""

    def __init__(self, folder: Path, timeout: float) -> None:
        self._paths = [folder / f".heartbeat-{rank}" for rank in range(jax.process_count())]
        self._timeout = timeout
        self._own = self._paths[jax.process_index()]
        # Changes are timed on this host's clock, which need not agree with the others'.
        self._seen = {path: (b"", time.monotonic()) for path in self._paths if path != self._own}
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._beat, daemon=True)

    def _beat(self) -> None:
        while self._seen:
            write_bytes(self._own, uuid.uuid4().bytes)
            if self._stopped.wait(self._timeout / 10):
                return

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._stopped.set()
        self._thread.join()

    def check(self) -> None:
        for path, (last, since) in self._seen.items():
            beat = path.read_bytes() if path.exists() else b""
            if beat != last:
                self._seen[path] = (beat, time.monotonic())
            elif time.monotonic() - since > self._timeout:
                cure = "run the same command to resume" if beat else "all must share the folder"
                raise InputError(
                    f"lost process {self._paths.index(path)}: no sign of it in {path.parent} "
                    f"for {self._timeout:g} seconds; {cure}"
                )
