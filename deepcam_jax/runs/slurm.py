"""Which GPUs are a Slurm task's own, and how much of their memory."""

import math
import re
from collections.abc import Mapping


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
