"""Keeps executables under keys of our own, in the folder of JAX's compilation cache.

JAX looks its own up by the lowered program, and so saves none of the time that it takes to trace
and lower. For one frame, that is longer than the work itself.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jax.experimental import serialize_executable

from deepcam_jax._files import write_bytes

# They gain about a twentieth, so an XLA that has dropped one goes without them.
# A soft threshold passes a NaN on even if its `clip` does not.
XLA_OPTIONS: dict[str, Any] = {
    "xla_cpu_enable_fast_min_max": True,
    "xla_cpu_prefer_vector_width": 512,
}


@functools.cache
def _circumstances() -> bytes:
    """All else that an executable depends on: JAX, the processor, and the code that is traced."""
    package = Path(__file__).parents[1]
    files = sorted(path for part in ("inference", "model") for path in package.glob(f"{part}/*.py"))
    listing = Path("/proc/cpuinfo")  # the hosts of a cluster may share a cache
    features = re.search("(flags|Features).*", listing.read_text()) if listing.exists() else None
    machine = features[0] if features else platform.node(), os.environ.get("XLA_FLAGS")
    return repr((jax.__version__, jaxlib.__version__, machine)).encode() + b"".join(
        map(Path.read_bytes, files)
    )


def _compile(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    # Under a new name it is not found in JAX's cache, from which it could not be serialised again.
    named = functools.partial(function)
    named.__name__ = f"deepcam_{uuid.uuid4().hex}"  # type: ignore[attr-defined]
    lowered = jax.jit(named).lower(*arguments)
    try:
        return lowered.compile(XLA_OPTIONS)
    except jax.errors.JaxRuntimeError:
        return lowered.compile()


def compiled(function: Callable[..., Any], shapes: Callable[[], tuple[Any, ...]], key: str) -> Any:
    """`function`, compiled for `shapes()`; or what an earlier process made under the same key."""
    if not (folder := jax.config.values["jax_compilation_cache_dir"]) or "://" in folder:
        return _compile(function, shapes())
    path = Path(folder, f"{hashlib.sha256(_circumstances() + key.encode()).hexdigest()}.executable")
    with contextlib.suppress(Exception):  # one that is missing or damaged is made again
        content, inputs, outputs = pickle.loads(path.read_bytes())
        device = jax.local_devices()[:1]
        return serialize_executable.deserialize_and_load(content, inputs, outputs, None, device)
    executable = _compile(function, shapes())
    with contextlib.suppress(OSError):  # a cache that is read-only only costs time
        write_bytes(path, pickle.dumps(serialize_executable.serialize(executable)))
    return executable
