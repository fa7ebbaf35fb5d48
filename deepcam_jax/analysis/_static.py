"""Users' functions as static arguments of `jit`."""

import functools
from collections.abc import Callable
from typing import Any

from deepcam_jax.errors import InputError


def static_function(function: Any, name: str) -> Callable[..., Any]:
    """A user's function may read values that have changed, so `jit` must take it for a new one."""
    if not callable(function):
        raise InputError(f"{name} must be a function, not {function!r}")
    is_stock = str(getattr(function, "__module__", "")).startswith(f"{__package__}.")
    return function if is_stock else functools.partial(function)
