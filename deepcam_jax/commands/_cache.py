"""Keeps compiled code from one command to the next."""

import contextlib
import glob
import os
import re
import warnings
from pathlib import Path
from typing import Any

import platformdirs

_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w.-]+)'")


def _forget(function_name: str) -> None:
    """JAX names only the function whose entry it cannot read, and never replaces an entry."""
    import jax

    folder = Path(jax.config.values["jax_compilation_cache_dir"])
    for entry in folder.glob(f"{glob.escape(function_name)}-*-cache"):
        with contextlib.suppress(OSError):
            entry.unlink()


def cache_compilations() -> None:
    """Keeps compiled code in the user's cache folder, unless they have set up JAX's cache."""
    import jax

    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = platformdirs.user_cache_path("deepcam_jax") / "compiled"
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if "JAX_PERSISTENT_CACHE_ENABLE_XLA_CACHES" not in os.environ:
        # JAX would add XLA's cache of tunings on a GPU, which only one process at a time may write.
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
    show_others = warnings.showwarning

    def show(message: Warning | str, *details: Any, **more: Any) -> None:
        if found := _UNREADABLE.match(str(message)):
            _forget(found[1])
        else:
            show_others(message, *details, **more)

    warnings.showwarning = show
    warnings.filterwarnings("always", _UNREADABLE.pattern)
    # A cache that is read-only only costs time.
    warnings.filterwarnings("ignore", "Error writing persistent compilation cache")
